"""One machine's part in a launch: its router, the plan that it follows, and perhaps the lead."""

import contextlib
import copy
import os
import secrets
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import torch.distributed as dist

from .._utils.records import from_json
from ..errors import ACTCError
from ..transport import addresses, secret
from ..transport.addresses import LOOPBACK, Address
from ..transport.zeromq import dialling
from ..transport.zeromq.directory import View
from ..transport.zeromq.router import Router
from . import store_server
from .admission import JobDescription, reason_to_refuse
from .election import Election, Offer, Stopwatch, best_offer, standing
from .gloo_store import port_is_taken, serve_store
from .messages import DEFAULT_MAX_AGENTS, ENDED, Assignment, Engine, Plan, Report
from .news import News
from .planner import Heard, Planner
from .store_proxy import StoreProxy
from .store_server import StoreServer

T = TypeVar("T")

_ADDRESS_SECONDS = 2.0
_LINKING_SECONDS = 3.0  # for the hosts to dial each other, before agents ask who needs a relay


@dataclass
class Setup:
    """How a host takes part. Without `join` it is the first, and its other values count for all."""

    engine: Engine = "zeromq"
    command: str = "launch"
    signature: str = ""  # of the agents' command
    join: Address | None = None
    port: int = 0
    address: str = ""  # for the others to dial, in place of this host's own
    wait: float = 1800.0  # seconds
    hosts: int = 1
    max_restarts: int = 0
    max_agents: int = DEFAULT_MAX_AGENTS
    allow_missing_hosts: bool = False
    key: str = field(default_factory=secret.own_key, repr=False)


class Host:
    """Call `exchange` about every `pause` seconds, for as long as this host takes part."""

    pause = 0.1

    def __init__(self, setup: Setup, say: Callable[[str], None]) -> None:
        self.setup, self._say = setup, say
        self._plan: Plan | None = None
        self.router = router = Router(setup.key, lambda: asdict(self._job()), self._admit)
        try:
            #: The TCP port at which this host listens, or 0 if it is alone.
            self.port = self._listen() if setup.join or setup.hosts > 1 else 0
        except BaseException:
            router.close()
            raise
        self._find_own_addresses()
        self._first = router.join(setup.join) if setup.join else None
        router.start()
        self._proxy, self._election = StoreProxy(router.location), Election(router.host)
        self._news, self._work, self._working = News(router.host, say), 0.0, Stopwatch()
        self._leader, self._reports = "", dict[str, Heard]()
        self._planner: Planner | None = None
        self._server: StoreServer | None = None
        self._gloo_store: dist.TCPStore | None = None
        self._leaderless, self._linking = Stopwatch(), Stopwatch()
        self._parsed: dict[tuple[str, str], tuple[Any, Any]] = {}
        if not setup.join:
            limits = setup.max_restarts, setup.max_agents
            self._lead(Plan(secrets.token_hex(8), setup.hosts, setup.engine, *limits))

    @property
    def _joins_locally(self) -> bool:
        """As from another terminal, or through an SSH tunnel."""
        setup = self.setup
        return bool(setup.join and not setup.address and addresses.names_loopback(setup.join[0]))

    def _listen(self) -> int:
        setup, router = self.setup, self.router
        interface = LOOPBACK if setup.address == LOOPBACK or self._joins_locally else "*"
        try:
            port = router.listen(setup.port, interface)
        except OSError as error:
            if not setup.join:
                raise ValueError(port_is_taken(setup.port, error)) from None
            port = router.listen(0, interface)  # as beside the first host, in another terminal
        return port

    def _find_own_addresses(self) -> None:
        """They change when a laptop moves to another network."""
        setup, self._addresses_due = self.setup, time.monotonic() + _ADDRESS_SECONDS
        with contextlib.suppress(OSError):  # the chosen interface is down
            given = setup.address or addresses.override()
            given = LOOPBACK if self._joins_locally else given
            own = [given] if given else list(addresses.outward().values()) or [LOOPBACK]
            self.router.addresses = [(ip, self.port) for ip in own]

    def _job(self) -> JobDescription:
        setup, plan = self.setup, self._plan
        own = JobDescription(
            setup.command, setup.engine, os.environ.get("ACTC_RUN", ""), setup.signature
        )
        if plan is not None:
            own.job, own.has_begun = plan.job, plan.has_begun
            if not (plan.is_finished or plan.error):
                own.signatures = sorted({setup.signature, *(p.signature for p in plan.places)})
        return own

    def _admit(self, said: dict[str, Any], is_dialled: bool) -> str:
        """The host that is dialled decides, since the caller's job may change meanwhile."""
        return "" if is_dialled else reason_to_refuse(from_json(JobDescription, said), self._job())

    # ---- leading and following

    def exchange(self, own: Report) -> Assignment | None:
        """Publish this host's report, and return what it has to do. None if that is not known."""
        if not self.router.is_running:
            raise ACTCError("This host's router has failed, with the error above. Start it again.")
        view, host = self.router.view, self.router.host
        if self.port and time.monotonic() > self._addresses_due:
            self._find_own_addresses()
        reports = self._records(view, "report", Report)
        self._choose_leader(view, own)
        own.leader, own.signature = self._leader, self.setup.signature
        self._reports = {h: Heard(each, view.peers[h].far_end) for h, each in reports.items()}
        self._reports[host] = Heard(own, self.router.addresses[0][0] if self.port else "")
        if self._planner and self._server:
            self._decide(self._planner, self._server, view)
        plan = self._plan
        self.router.publish("report", asdict(own))
        self.router.is_dialling = not (plan and (plan.is_finished or plan.error))
        is_served = plan and self._leader
        self._proxy.follow((self._leader, store_server.port_of(plan.term)) if is_served else None)  # type: ignore[union-attr]
        if problem := self._problem_without_a_leader(own):
            return Assignment(attempt=own.attempt, error=problem)
        if plan is None or not self._leader:
            return None
        asked = [self._reports[p.host].report.host for p in plan.places if p.host in self._reports]
        self._news.update(plan, view, asked)
        return self._assignment(plan, view)

    def _records(self, view: View, name: str, kind: type[T]) -> dict[str, T]:
        """What the other hosts have published under this name, if it is well formed."""
        for host, peer in view.peers.items():
            said = peer.records.get(name)
            if self._parsed.get((host, name), (None,))[0] is not said:
                try:
                    self._parsed[host, name] = said, None if said is None else from_json(kind, said)
                except TypeError:
                    self._parsed[host, name] = said, None
                    self.router.warn(f"Dropped a malformed message from {peer.far_end}.")
        found = {host: self._parsed.get((host, name), (None, None))[1] for host in view.peers}
        return {host: value for host, value in found.items() if value is not None}

    def _choose_leader(self, view: View, own: Report) -> None:
        works, host, plan = self._records(view, "work", int), self.router.host, self._plan
        plans = self._records(view, "plan", Plan)
        offers = {each: Offer(plans[each], works.get(each, 0)) for each in plans}
        best = best_offer(offers, plan)
        if self._planner and plan:
            ours = standing(host, Offer(plan, int(self._work)))
            is_outranked = best and standing(best, offers[best]) > ours
            if not (is_outranked or self._election.should_hand_over(plan, view)):
                return
            self._resign()
        is_kept = self._leader in offers and offers[self._leader].plan.has_begun
        self._leader = self._leader if is_kept else best or ""
        if self._leader:
            self._plan, self._work = offers[self._leader]
        patience = self._proxy.patience if own.state == "running" else 0.0
        if plan and self._election.should_take_over(plan, view, bool(self._leader), patience):
            (plan := copy.deepcopy(plan)).term += 1
            self._lead(plan)

    def _lead(self, plan: Plan) -> None:
        setup, self._plan, self._leader = self.setup, plan, self.router.host
        self._planner = Planner(
            plan, self._leader, self.port, setup.wait, self._say, self._open_gloo_store,
            setup.allow_missing_hosts,
        )  # fmt: skip
        self._server = StoreServer(self.router.location, plan.term)

    def _resign(self) -> None:
        if self._server is not None:
            self._server.close()
        self._planner, self._server, self._leader = None, None, ""
        self.router.publish("plan", None)

    def _open_gloo_store(self) -> int:
        self._gloo_store = serve_store(is_local=not self.port)
        return self._gloo_store.port

    def _decide(self, planner: Planner, server: StoreServer, view: View) -> None:
        plan, reports = planner.plan, self._reports
        planner.decide(reports, view.ended)
        placed = {place.host for place in plan.places} & reports.keys()
        server.open_once_heard(placed if plan.term else set())
        followers = [reports[h].report for h in placed if reports[h].report.leader == self._leader]
        is_whole = len(followers) == len(plan.places)
        self._work += (
            self._working.step() * sum(each.training for each in followers) * (not is_whole)
        )
        self.router.publish("work", int(self._work))
        self.router.publish("plan", asdict(plan))

    # ---- what follows for this host

    def _problem_without_a_leader(self, own: Report) -> str:
        waited, first = self._leaderless.held(not self._leader), self._first
        if self._leader or own.state != "waiting":
            return ""
        if first is None:
            return "The job's other hosts are out of reach." * (waited > self.setup.wait)
        address = first.addresses[0]
        where = f"The first host, at {addresses.show(address)},"
        if first.refusal and not self.router.view.peers:
            return f"{where} turned this one away: {first.refusal}"
        problem = f"{where} does not answer."
        if error := first.error:
            problem = f"{where} does not answer ({error}). {dialling.advice(error, address[1])}"
        if first.is_hopeless or (waited > self.setup.wait and (error or waited > 10)):
            return problem
        if error:
            self._news.once(f"{problem} Still trying.")
        return ""

    def _assignment(self, plan: Plan, view: View) -> Assignment:
        number, host = plan.number_of(self.router.host), self.router.host
        needs_a_relay = any(p.host in view.peers and view.peers[p.host].relay for p in plan.places)
        waited = self._linking.held(bool(plan.founders) and number is not None)
        may_start = number is not None and (not needs_a_relay or waited > _LINKING_SECONDS)
        return Assignment(
            plan.job,
            plan.attempt,
            number or 0,
            [place.name for place in plan.places],
            sum(place.agents for place in plan.places[: number or 0]),
            plan.founders if may_start else 0,
            self._address_of_the_leader(view),
            plan.store_port,
            plan.continues,
            plan.is_finished,
            plan.error or plan.refusals.get(host, ""),
        )

    def _address_of_the_leader(self, view: View) -> str:
        """For the leader itself, its address on the way to the others."""
        if self._leader in view.peers:
            return view.peers[self._leader].far_end
        others = (peer.far_end for peer in view.peers.values() if not peer.relay)
        remote = next((ip for ip in others if not addresses.names_loopback(ip)), None)
        with contextlib.suppress(OSError):  # the route has just gone
            return addresses.source_for(remote) if remote else LOOPBACK
        return LOOPBACK

    @property
    def others_are_running(self) -> bool:
        plan, reports = self._plan, self._reports
        hosts = {place.host for place in plan.places} - {self.router.host} if plan else set()
        hosts |= {host for host in reports if plan and plan.error and host != self.router.host}
        return any(reports[host].report.state not in ENDED for host in hosts & reports.keys())

    @property
    def is_needed(self) -> bool:
        """Whether other hosts need this one for their packets or their store."""
        plan, view = self._plan, self.router.view
        if not (plan and self.others_are_running):
            return False
        active = {
            h
            for h in view.peers
            if h in self._reports and self._reports[h].report.state not in ENDED
        }
        if any(active - {*view.peers[host].contact.linked, host} for host in active):
            return True
        can_move = plan.continues and plan.engine == "zeromq" and not plan.is_finished
        return self._planner is not None and not can_move

    def give_up(self, error: str) -> None:
        """End the job, if this host leads it and it cannot go on without a start of all hosts."""
        if self._planner and not self._planner.plan.continues:
            self._planner.plan.error = self._planner.plan.error or error

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        self._proxy.close()
        self.router.close()
        self._gloo_store = None
