"""The agents as a group: who is a member, who has failed, and their collective operations.

It works over any network engine, through the interface in `transport/base.py`. From the top:
`membership/` forms a `process_group.py` for each epoch, which waits under a `watchdog.py`, and
`heartbeats/` and `rendezvous.py` use the `store.py`. `node/` joins several devices into one agent.
"""
