"""One machine's part in a launch: its router, the plan that it follows, and perhaps the lead."""

import contextlib
import copy
import secrets
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from .._utils.announcing import printable
from .._utils.records import from_json
from ..errors import ACTCError
from ..transport import addresses, descriptors
from ..transport.addresses import LOOPBACK
from ..transport.zeromq import dialling
from ..transport.zeromq.directory import View
from ..transport.zeromq.links import SILENCE
from ..transport.zeromq.router import Router
from ..transport.zeromq.tunnel import RefusalError
from .address_book import AddressBook
from .election import Election, Offer, Stopwatch, best_offer, standing
from .messages import ENDED, Assignment, Plan, Published, Report
from .news import News
from .planner import Heard, Planner
from .port_mapping import PortMapping
from .setup import JobDescription, Setup, reason_to_refuse
from .store import GlooStore, StoreProxy, StoreServer, port_of

_ADDRESS_SECONDS = 2.0
_DESCRIPTORS = 8  # for each host of the job, and for each agent
_LINKING_SECONDS = 3.0  # for the hosts to dial each other, before agents ask who needs a relay
_OTHER_WAYS_SECONDS = 10.0
_EMPTY_ROOM = (
    "Reached the relay, where no other host has this job's secret. Waiting for one. The first "
    "host needs --hosts."
)


class Host:
    """Call `exchange` about every `pause` seconds, for as long as this host takes part."""

    pause = 0.1

    def __init__(self, setup: Setup, say: Callable[[str], None]) -> None:
        self.setup, self._say = setup, say
        self._plan: Plan | None = None
        self.router = router = Router(setup.key, lambda: asdict(self._job()), self._admit)
        try:
            #: The TCP port at which this host listens, or 0 if it is alone.
            self.port = setup.listen(router)
            self.mapping = self._open_port()
        except BaseException:
            router.close()
            raise
        self._find_own_addresses()
        self._first = router.join(setup.join) if setup.join else None
        self._address_book = AddressBook(setup)
        for known in self._address_book.recall():
            router.recall(known)
        if setup.relay:
            router.use_relay(setup.relay, setup.relay_secret, setup.room, self.port)
        router.start()
        self._proxy, self._election = StoreProxy(router.location), Election(router.host)
        self._news, self._work, self._working = News(router.host, say), 0.0, Stopwatch()
        self._is_whole = True  # whether all hosts followed it at its last decision
        self._leader, self._reports = "", dict[str, Heard]()
        self._planner: Planner | None = None
        self._server: StoreServer | None = None
        self._gloo_store: GlooStore | None = None
        self._leaderless, self._linking = Stopwatch(), Stopwatch()
        self._their_reports = Published("report", Report, router.warn)
        self._their_plans = Published("plan", Plan, router.warn)
        self._their_work = Published("work", int, router.warn)
        if setup.is_first:
            limits = setup.max_restarts, setup.max_agents
            self._lead(Plan(secrets.token_hex(8), setup.hosts, setup.engine, *limits))

    def _open_port(self) -> PortMapping | None:
        """Only a first host depends on it. Another takes part in full by dialling out."""
        try:
            return PortMapping(self.port, self._say) if self.setup.opens_port else None
        except ValueError as error:
            if self.setup.is_first and not self.setup.relay:
                raise ValueError(f"--open-port cannot work here. {error}") from None
            self._say(f"warning: this host goes on without --open-port. {error}")
            return None

    @property
    def plan(self) -> Plan | None:
        return self._plan

    @property
    def reports(self) -> dict[str, Report]:
        """Of the hosts that can be reached, with this one."""
        return {host: heard.report for host, heard in self._reports.items()}

    def _find_own_addresses(self) -> None:
        """They change when a laptop moves to another network."""
        self._addresses_due = time.monotonic() + _ADDRESS_SECONDS
        with contextlib.suppress(OSError):
            own = [(ip, self.port) for ip in self.setup.own_addresses()]
            self.router.addresses = [self.mapping.address, *own] if self.mapping else own

    def _job(self) -> JobDescription:
        return self.setup.describe(self._plan)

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
            self._address_book.note(view)
        reports = self._their_reports.by_host(view)
        self._election.note_time()
        self._choose_leader(view, own)
        own.leader, own.signature = self._leader, self.setup.signature
        self._reports = {h: Heard(each, view.peers[h].far_end) for h, each in reports.items()}
        self._reports[host] = Heard(own, self.router.addresses[0][0] if self.port else "")
        if self._planner and self._server:
            self._decide(self._planner, self._server, view)
        plan = self._plan
        self.router.publish("report", asdict(own))
        self.router.is_dialling = not (plan and (plan.is_finished or plan.error))
        self._proxy.follow((self._leader, port_of(plan.term)) if plan and self._leader else None)
        problem = self._lack_of_descriptors(own) or self._problem_with_the_relay(own)
        if problem := problem or self._problem_without_a_leader(own):
            return Assignment(attempt=own.attempt, error=problem)
        if plan is None or not self._leader:
            return None
        asked = [self._reports[p.host].report.host for p in plan.places if p.host in self._reports]
        self._news.update(plan, view, asked)
        return self._assignment(plan, view)

    def _choose_leader(self, view: View, own: Report) -> None:
        works, host, plan = self._their_work.by_host(view), self.router.host, self._plan
        plans = self._their_plans.by_host(view)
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
        patience = self._proxy.patience if own.state == "running" else (0.0, 0.0)
        is_due = plan and self._election.should_take_over(plan, view, bool(self._leader), *patience)
        if plan and is_due and self.router.has_spare_descriptors():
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
        self._planner, self._server, self._leader, self._is_whole = None, None, "", True
        self.router.publish("plan", None)

    def _open_gloo_store(self) -> int:
        self._close_gloo_store()
        setup = self.setup
        where = (LOOPBACK, 0, "") if setup.is_local else ("", 0, setup.key)
        self._gloo_store = GlooStore(*where, self._is_member)
        return self._gloo_store.port

    def _close_gloo_store(self) -> None:
        if self._gloo_store is not None:
            self._gloo_store.close()
        self._gloo_store = None

    def _is_member(self, ip: str) -> bool:
        """Whether that address is of this host, or of one that has shown the secret to it."""
        return addresses.is_own(ip) or any(
            ip == peer.far_end or ip in (host for host, _ in peer.contact.addresses)
            for peer in self.router.view.peers.values()
        )

    def _decide(self, planner: Planner, server: StoreServer, view: View) -> None:
        plan, reports = planner.plan, self._reports
        planner.decide(reports, view.ended)
        placed = {place.host for place in plan.places} & reports.keys()
        server.open_once_heard(placed if plan.term else set())
        followers = [reports[h].report for h in placed if reports[h].report.leader == self._leader]
        is_whole = len(followers) == len(plan.places)
        seconds, was_whole, self._is_whole = self._working.step(), self._is_whole, is_whole
        if was_whole and not self._election.has_slept:  # its agents went on before it noticed
            seconds += SILENCE
        self._work += seconds * sum(each.training for each in followers) * (not is_whole)
        self.router.publish("work", int(self._work))
        self.router.publish("plan", asdict(plan))

    # ---- what follows for this host

    def _lack_of_descriptors(self, own: Report) -> str:
        if (plan := self._plan) is None or own.state != "waiting":
            return ""
        hosts, is_gloo = max(plan.hosts, len(plan.places)), plan.engine == "gloo"
        # Under gloo, all agents' connections to the store end at the leader.
        agents = sum(p.agents for p in plan.places) if is_gloo and self._planner else own.agents
        hosts *= 2 if self.setup.relay else 1
        return descriptors.shortage(2 * descriptors.SPARE + _DESCRIPTORS * (hosts + agents))

    def _problem_with_the_relay(self, own: Report) -> str:
        """A running job outlasts any of them."""
        error = self.router.tunnel and self.router.tunnel.error
        if not (relay := self.setup.relay):
            return ""
        where = f"The relay, at {addresses.show(relay)},"
        is_hopeless = isinstance(error, RefusalError | dialling.StrangerError)
        if is_hopeless and own.state == "waiting" and not self.router.view.peers:
            return f"{where} cannot be used: {error}. Check the line that `actc relay` printed."
        advice = f"Is `actc relay` running there, with TCP port {relay[1]} open?"
        self._news.of_the_relay(f"{where} does not answer ({error}). {advice}" if error else "")
        return ""

    def _problem_without_a_leader(self, own: Report) -> str:
        waited, first = self._leaderless.held(not self._leader), self._first
        if self._leader or own.state != "waiting":
            return ""
        if first is None:
            tunnel = self.router.tunnel
            if tunnel and tunnel.rate and not (tunnel.doors or tunnel.error) and waited > 3:
                self._news.once(_EMPTY_ROOM)
            return "The job's other hosts are out of reach." * (waited > self.setup.wait)
        # Another member may yet answer, at an address that this host remembers or at the relay.
        may_give_up = waited > _OTHER_WAYS_SECONDS * bool(self._address_book or self.setup.relay)
        address = first.addresses[0]
        where = f"The first host, at {addresses.show(address)},"
        if first.refusal and may_give_up and not self.router.view.peers:
            return f"{where} turned this one away: {first.refusal}"
        problem = f"{where} does not answer."
        if error := first.error:
            problem = f"{where} does not answer ({error}). {dialling.advice(error, address[1])}"
        is_late = waited > self.setup.wait and (error or waited > 10)
        if is_late or (first.is_hopeless and may_give_up):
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
            printable(plan.error or plan.refusals.get(host, ""), "\n"),
            all(addresses.names_loopback(place.address or LOOPBACK) for place in plan.places),
            plan.stop,
            printable(plan.stopped_by),
            "" if number is None else printable(plan.places[number].dropped_by),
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
    def others_at_work(self) -> list[str]:
        """The names of the other hosts whose agents are running."""
        places = (
            p for p in (self._plan.places if self._plan else ()) if p.host != self.router.host
        )
        reports = self.reports
        return [p.name for p in places if p.host in reports and reports[p.host].state == "running"]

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
        active = {h for h, (report, _) in self._reports.items() if report.state not in ENDED}
        active &= view.peers.keys()
        if any(active - {*view.peers[host].contact.linked, host} for host in active):
            return True
        return self._planner is not None and not plan.can_change_leader

    def give_up(self, error: str) -> None:
        """End the job, if this host leads it and it cannot go on without a start of all hosts."""
        if self._planner and not self._planner.plan.continues:
            self._planner.plan.error = self._planner.plan.error or error

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        self._proxy.close()
        self.router.close()
        self._close_gloo_store()
        if self.mapping:
            self.mapping.close()
        if self._plan and (self._plan.is_finished or self._plan.stop):
            self._address_book.forget()
