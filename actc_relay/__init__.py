"""`actc relay`, through which hosts meet when none of them can accept a connection.

It is a package of its own because it needs only Python's standard library. `protocol.py` is what
hosts and the relay say to each other, `server.py` is the relay, and `command.py` starts it.
"""
