"""Small helpers that are independent of the training algorithm.

`archive.py` saves tensors without pickle, `hashing.py` hashes settings, `devices.py` copies
tensors, and `memory.py` allocates them. `signals.py` and `interrupts.py` handle stop signals and
Ctrl-C. `extras.py` imports optional packages, and `announcing.py` reports automatic choices.
"""
