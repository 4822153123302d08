"""The network engine on gloo, with one gloo group of two processes for each connection.

Two agents arrange their group over a control connection. That keeps the store out of it, shows
which of this host's addresses the peer can reach, and lets in only those who have the secret.
"""
