"""One agent's life under either method: its starts, its calls, and going on after a failure.

`communicator.py` is the entry point, and `state.py` has what an agent keeps. A *start* is the
uncompressed exchange from which rounds go on, and a *resync* is a start in mid-run.
"""
