"""The network engine on ZeroMQ, with which hosts need one open port between them.

On each host, the launcher runs a `router.py`. It has `links.py` to other hosts, learns of the rest
through its `directory.py`, and forwards `packets.py`. A packet may be lost when a link breaks.
A link between two hosts that accept no connection may pass through a `tunnel.py`.

A process attaches to its host's router as a `port.py`. Between two ports, `streams.py` make the
packets reliable, and a `connection.py` matches sends with receives. `transport.py` and
`endpoint.py` give that to the agents, and `backend.py` gives it to torch.distributed.
"""
