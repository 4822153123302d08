"""What closes the gap to DDP. Each correction has a file, with its equations and its own state.

All of that state is learnt within tens of rounds, so every start or resync begins it anew.
"""
