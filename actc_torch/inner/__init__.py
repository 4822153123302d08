"""The inner optimizer, which is the one that the user wraps: stepping it, and checking it."""
