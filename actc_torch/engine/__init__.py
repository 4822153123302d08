"""An agent between rounds: starting, resuming, collective calls and statistics."""
