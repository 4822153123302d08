"""The inner optimizer, which is the one that the user wraps: its traits, its step, its clipping."""
