"""Finding the tensors that agents exchange, and viewing them as flat vectors.

`trainable.py` lists an optimizer's parameters, and `naming.py` puts them in the same order on every
agent. `kinds.py` handles shards, tensor subclasses and shared memory. `layout.py` maps the tensors
onto flat chunks, one for each message.
"""
