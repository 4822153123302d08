"""All that adapts a user's training loop and optimizer to the engine.

`wrapping.py` chooses the options, and `optimizer.py` is the object that the loop calls. The wrapped
optimizer is called the *inner* one, and `inner/` steps it.
"""
