"""The shared model, for links that carry less than a few bits per parameter and step.

Each fragment of the model is a log of versions. Read `equations.py` first, and then `messages.py`,
`owner.py` and `replica.py`, which have the protocol and no I/O. `driver.py` joins them to the
training loop and the network.
"""
