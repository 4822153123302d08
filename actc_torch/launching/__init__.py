"""Starting agents on one host or several, and diagnosing what keeps hosts apart.

The first host runs the launch `server.py`, and every other host a `client.py`. On each host, a
`supervisor.py` starts and restarts the agents' processes as the server's plan says.
"""
