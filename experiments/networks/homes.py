"""Jobs in which every host is behind a home router. The functions are as those of `scenarios`."""

import re
import shlex
from typing import NamedTuple

from .. import namespaces
from .lab import launch, machines
from .secrecy import PLAIN, capturing, inside
from .strangers import pester


class Opened(NamedTuple):
    outputs: list[str]
    refusals: list[str]  # of `--open-port`, without UPnP and behind a carrier's NAT
    line: str
    ports: list[list[int]]  # that the first host's router forwards, during the job and after it


class Relayed(NamedTuple):
    outputs: list[str]
    members: dict[str, dict]  # in the first host's status
    captured: int  # bytes, at the relay
    plain: list[str]  # what is readable in those
    stranger: str  # what a host with another secret has printed
    relay: str  # what the relay has printed, before its restart


def through_upnp(folder, job, **options):
    """The first host asks its router for a port. The other two routers let nobody in."""
    opening = f"actc launch --hosts 3 --open-port {job}"
    (folder / "carrier").mkdir()
    with (
        machines(folder / "carrier", 1, at_home=[0], **options) as (hidden,),
        machines(folder, 3, at_home=[0, 1, 2], is_public=True, **options) as hosts,
        namespaces.speaking_upnp(hidden.router),
        namespaces.speaking_upnp(hosts[0].router),
    ):
        refusals = [each.end(1) for each in [hosts[1].start(opening), hidden.start(opening)]]
        line = launch(hosts[0], hosts[1:], job, "--open-port")
        hosts[1].wait_for_training()
        during = namespaces.forwarded_ports(hosts[0].router)
        hosts[0].hurry()
        outputs = [each.end() for each in hosts]
        return Opened(
            outputs, refusals, line, [during, namespaces.forwarded_ports(hosts[0].router)]
        )


def start_relay(machine, *flags):
    """It returns how the first host's command has to begin."""
    command = shlex.join(["actc", "relay", "--address", machine.host.address, *flags])
    return machine.start(command).line_to_paste()


def through_a_relay(folder, job, **options):
    """Strangers pester the relay in mid-run. It is then killed, and started again."""
    with machines(folder, 5, at_home=[0, 1, 2], **options) as (*hosts, relay, stranger):
        beginning = start_relay(relay, "--rate", "30")
        with capturing(relay.host) as packets:
            line = hosts[0].start(f"{beginning} --hosts 3 {job}").line_to_paste()
            for each in hosts[1:]:
                each.start(line)
            hosts[1].wait_for_training()
        members = hosts[0].status()["members"]
        stranger.start(re.sub(r"ACTC_RELAY_SECRET=\w+", "ACTC_RELAY_SECRET=another", line))
        inside(stranger.host, pester, (relay.host.address, 29700), 3)
        refusal, said = stranger.end(1), relay.output
        hosts[1].wait_for_training()
        relay.kill()
        hosts[0].wait_for("The relay, at .* does not answer")
        relay.start()
        for each in hosts:
            each.wait_for("The relay answers again")
        hosts[1].wait_for_training()
        hosts[0].hurry()
        secrets = {"secret": re.search(r"ACTC_SECRET=(\w+)", line)[1].encode(), "name": b"host1"}
        plain = [
            k for k, mark in (PLAIN | secrets).items() if any(re.search(mark, p) for p in packets)
        ]
        outputs = [each.end() for each in hosts]
        return Relayed(outputs, members, sum(map(len, packets)), plain, refusal, said)


def the_first_host_is_gone_for_good(folder, job, **options):
    """A host at home restarts with a line that names only the first. It has to recall another."""
    with machines(folder, 3, at_home=[2], **options) as (first, *others):
        launch(first, others, job)
        others[1].wait_for_training()
        first.kill()
        others[0].wait_for(r"lost \[0\]")
        others[1].kill()
        others[1].start().wait_for("rejoined")
        first.hurry()
        return [first.output, *(each.end() for each in others)]
