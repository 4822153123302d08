"""Telling the user the size and the time of a blocking transfer, before it starts."""

import logging

from .._utils.announcing import announce, show_bytes, show_seconds
from . import probe
from .process_group import ProcessGroup

logger = logging.getLogger(__name__)

_LARGE = 2**24  # bytes, which take 7 s at 20 Mbit/s
_LONG = 1.0  # seconds


def announce_transfer(group: ProcessGroup, nbytes: float, what: str, advice: str = "") -> None:
    """Collective, with the same `nbytes` on all: the most that one agent is about to send.

    The first large transfer of a process group times its links.
    """
    if nbytes < _LARGE or not group.peers:
        return
    if not group.slowest_uplink:
        ring = probe.Edges(*([group.at(hop)] for hop in (-1, 1)))
        group.slowest_uplink = min(probe.time_links(group, ring, 0).uplinks.values())
    if group.agent != group.members[0]:
        return
    seconds = nbytes * probe.HEADERS / group.slowest_uplink
    line = f"actc: {what} sends {show_bytes(nbytes)} from an agent, while training waits."
    if seconds < _LONG:
        logger.info("%s That takes under a second.", line)
    else:
        announce(__name__, f"{line} That takes about {show_seconds(seconds)}. {advice}")
