"""The corrections that close the gap to DDP, each in a file with its equations and its state.

`choice.py` decides which tensors get which, from the traits of the inner optimizer. The state of
every correction is learnt within tens of rounds, so each start or resync begins it anew.
"""
