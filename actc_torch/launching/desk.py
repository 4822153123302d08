"""The desk, where this host's agents say how they are doing, and its user asks and gives orders.

Hosts publish their agents' vitals to each other. So every desk knows the whole job, and a question
sends nothing over the network.
"""

import contextlib
import json
import math
import os
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil

from .._utils.cache import cache_folder
from .._utils.hashing import fingerprint
from .._utils.records import from_json
from ..cluster.vitals import Vitals
from ..transport import secret
from ..transport.zeromq import packets
from ..transport.zeromq.desk import DESK_PORT, DESK_SERVICE
from ..transport.zeromq.directory import View
from ..transport.zeromq.links import SILENCE as LINK_SILENCE
from ..transport.zeromq.messages import Conversation
from ..transport.zeromq.port import Port
from ..transport.zeromq.streams import Stream
from .host import Host
from .messages import ENDED, Place, Plan, Published, Report, Stop
from .status import HostFacts, JobFacts
from .workers import Worker

_PERIOD, _SILENCE = 0.5, 6.0  # seconds
_SHARE_OF_TRAFFIC = 0.004
_ENVELOPE = 230  # bytes: the record's names, CURVE, and TCP's headers both ways
_SOONEST, _WHILE_IDLE = 3.0, 10.0  # seconds between two records
_OTHER_SPEED = 1.6  # a factor, which is news


@dataclass
class Listing:
    """How this machine's user finds a launcher. It is in a file that only that user can read."""

    pid: int
    started_at: float
    location: str
    folder: str
    name: str


def _listings_folder() -> Path:
    """Machines may share a home folder."""
    return cache_folder() / "running" / fingerprint(socket.gethostname())


def running_launchers() -> list[Listing]:
    found = []
    for path in sorted(_listings_folder().glob("*.json")):
        with contextlib.suppress(OSError, ValueError, TypeError):
            listing = from_json(Listing, json.loads(path.read_bytes()))
            if _is_alive(listing):
                found.append(listing)
            else:
                path.unlink()
    return found


def _is_alive(listing: Listing) -> bool:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(listing.pid)
        # That time moves a little when the clock is set.
        is_same = abs(process.create_time() - listing.started_at) < 600
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    return False


class Publisher:
    """Decides when a host's vitals travel: soon after a real change, and else within a budget."""

    def __init__(self) -> None:
        self._last, self._at = list[Vitals](), -math.inf

    def is_due(self, vitals: list[Vitals], peers: int, now: float) -> bool:
        nbytes = (len(json.dumps(vitals, separators=(",", ":"))) + _ENVELOPE) * peers
        sending = sum(each.sending for each in vitals)
        period = nbytes / (_SHARE_OF_TRAFFIC * sending) if sending else _WHILE_IDLE
        is_news = len(vitals) != len(self._last) or any(map(_is_news, vitals, self._last))
        if now < self._at + max(_SOONEST, 0 if is_news else period):
            return False
        self._last, self._at = vitals, now
        return True


def _is_news(new: Vitals, old: Vitals) -> bool:
    def gist(each: Vitals) -> tuple:
        rare = [value for name, value in each.figures.items() if name.startswith("validation")]
        return each.state, each.is_screened, each.stop, sorted(each.figures), str(rare)

    slower, faster = sorted([new.speed, old.speed])
    has_moved = faster > _OTHER_SPEED * slower or new.sending > 4 * old.sending
    return has_moved or gist(new) != gist(old)


class Desk:
    """Call `update` again and again. It answers in a thread of its own."""

    def __init__(self, host: Host, report: Report, say: Callable[[str], None]) -> None:
        self._host, self._report, router = host, report, host.router
        self._own: dict[int, tuple[Vitals, float]] = {}  # by local rank, with when they came
        self._theirs = Published("vitals", list[Vitals], router.warn)
        self._known: dict[str, tuple[list[Vitals], float]] = {}  # by host, with when it was there
        self._publisher, self._due = Publisher(), 0.0
        self._facts, self._is_stopping = JobFacts(), False
        #: The host of each process, and the vitals of the agents that are present.
        self._for_agents: dict[str, list] = {"names": [], "job": []}
        self._port = Port(router.location, DESK_PORT)
        self._port.serve(DESK_SERVICE, self._accept)
        self._path = _listings_folder() / f"{router.host}.json"
        started = os.getpid(), psutil.Process().create_time()
        listing = Listing(*started, router.location, str(Path.cwd()), report.name)
        try:
            running_launchers()  # which clears away those that were killed
            secret.write(self._path, json.dumps(asdict(listing)))
        except OSError as error:
            if host.port:
                say(f"warning: `actc status` and `actc stop` cannot find this job. ({error})")

    def __enter__(self) -> "Desk":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
        self._port.close()

    def vitals_of(self, local: int) -> Vitals | None:
        return self._own[local][0] if local in self._own else None

    # ---- in the launcher's thread

    def update(self, workers: Sequence[Worker], is_stopping: bool) -> None:
        self._is_stopping, now = is_stopping, time.monotonic()
        if now < self._due:
            return
        self._due, router = now + _PERIOD, self._host.router
        own, view = self._own_vitals(workers, now), router.view
        if self._publisher.is_due(own, len(view.peers), now):
            router.publish("vitals", own)
        heard = self._theirs.by_host(view) | {router.host: own}
        self._known |= {host: (heard.get(host, []), now) for host in {*view.peers, router.host}}
        if plan := self._host.plan:
            self._known = {p.host: self._known.get(p.host, ([], now)) for p in plan.places}
            self._facts = facts = self._gather_facts(plan, view, now)
            if len(plan.places) > 1:
                present = (host for host in facts.hosts if host.state == "present")
                self._for_agents = {
                    "names": [place.name for place in plan.places for _ in range(place.agents)],
                    "job": [(host.name, each) for host in present for each in host.agents],
                }

    def _own_vitals(self, workers: Sequence[Worker], now: float) -> list[Vitals]:
        """One for each agent, though the processes of a node each tell theirs."""
        found: dict[int, Vitals] = {}
        for local, worker in enumerate(workers):
            if worker.code is not None:
                self._own.pop(local, None)
            elif heard := self._own.get(local):
                vitals, is_frozen = heard[0], now > heard[1] + _SILENCE
                found.setdefault(
                    vitals.rank, vitals._replace(state="paused") if is_frozen else vitals
                )
        return [*found.values()]

    def _gather_facts(self, plan: Plan, view: View, now: float) -> JobFacts:
        reports, router, hosts = self._host.reports, self._host.router, []
        for place in plan.places:
            (vitals, seen_at), report = self._known[place.host], reports.get(place.host)
            state = _state_of(place, report, place.host in view.ended)
            route = "here" if place.host == router.host else _route_to(place.host, plan, view)
            cause = report.cause if report else ""
            away = round(now - seen_at + LINK_SILENCE) * (state == "absent")
            hosts.append(HostFacts(place.name, state, route, away, cause, vitals))
        lacking = 0 if plan.founders else plan.hosts - len(plan.places)
        relay_rate = router.tunnel.rate if router.tunnel else 0
        return JobFacts(plan.job, hosts, lacking, self._is_stopping, relay_rate)

    # ---- in the port's thread

    def _accept(self, stream: Stream) -> None:
        if packets.host_of(stream.peer) != self._port.address[0]:
            stream.close()
            return
        asking = Conversation(self._port, stream, lambda said: asking.post(self._answer(said)))

    def _answer(self, said: dict[str, Any]) -> Any:
        if said["asks"] == "vitals":
            self._own[int(said["local"])] = from_json(Vitals, said["vitals"]), time.monotonic()
            return {"stop": self._is_stopping, **self._for_agents}
        if said["asks"] == "stop":
            self._report.stop = from_json(Stop, said["how"])  # type: ignore[arg-type]
        return self._drop(said["name"]) if said["asks"] == "drop" else asdict(self._facts)

    def _drop(self, name: str) -> str:
        """Why not, or nothing."""
        plan = self._host.plan
        places = {p.name: p for p in (plan.places if plan else ()) if not p.dropped_by}
        if not (plan and name in places):
            return f"The job has no host {name!r}. Its hosts are: {', '.join(places)}."
        if places[name].host == self._host.router.host:
            return f"{name} is this host. To leave the job, press Ctrl-C where it was started."
        if plan.founders and not plan.continues:
            return (
                'This job cannot go on without a host. It would with pace="own" or '
                'on_failure="continue". End it with `actc stop`, and resume with fewer --hosts.'
            )
        self._report.drops = [*self._report.drops, places[name].host]
        return ""


def _state_of(place: Place, report: Report | None, has_ended: bool) -> Any:
    if place.dropped_by:
        return "dropped"
    if report is None:
        return "left" if has_ended else "absent"
    if report.state in ("out", "failed"):
        return "failed"
    return "left" if report.state in ENDED else "present"


def _route_to(host: str, plan: Plan, view: View) -> str:
    if (peer := view.peers.get(host)) is None:
        return ""
    if peer.relay:
        return f"via {next((p.name for p in plan.places if p.host == peer.relay), 'a host')}"
    return "relay" if peer.is_tunnelled else "direct"
