"""Starting agents on one host or several, and diagnosing what keeps hosts apart.

Each machine's launcher is a `host.py`. One host at a time is the leader: it runs the `planner.py`,
which gives every host its ranks, and the `store.py`. `election.py` says which host that is.
On each host, a `supervisor.py` starts and restarts the agents' processes as the plan says.
Each agent runs under `bootstrap.py`, and if it fails, `verdict.py` says whether to restart it.
"""
