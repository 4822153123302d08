"""`actc launch` behind firewalls and home routers, with hosts that come and go. Needs root."""
