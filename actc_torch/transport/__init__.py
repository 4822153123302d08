"""Moving bytes between two agents: connect, send, receive, close.

`base.py` has the interface, and each network engine implements it in a folder of its own. The other
files are for every engine: message frames, addresses, the secret, and control connections.
"""

from .base import Endpoint
from .gloo.endpoint import GlooEndpoint


def make_endpoint(agent: int, timeout: float) -> Endpoint:
    """The one place that chooses the network engine. gloo is the only one so far."""
    return GlooEndpoint(agent, timeout)
