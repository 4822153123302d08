"""One agent's life: its start, its rounds, its collective calls, and recovering from a failure.

Read `round.py` first, which is one round from top to bottom. `communicator.py` is the entry point,
and `state.py` has what an agent keeps. A *start* is the uncompressed exchange from which rounds go
on, and a *resync* is a start in mid-run.
"""
