"""Starting agents on one host or several, and diagnosing what keeps hosts apart.

Each machine's launcher is a `host.py`. One host at a time is the leader: it runs the `planner.py`,
which gives every host its ranks, and the `store.py`. `election.py` says which host that is.
On each host, a `supervisor.py` starts and restarts the agents' processes as the plan says.
Each agent runs under `bootstrap.py`, and if it fails, `verdict.py` says whether to restart it.

`desk.py` hears how the agents are doing, and answers `actc status`, `actc stop` and `actc drop`.
`status.py` draws conclusions from that. `port_mapping.py` and `address_book.py` help hosts meet.
"""
