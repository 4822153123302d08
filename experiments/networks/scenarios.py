"""What happens to a job. Each function takes a folder, the job's words and `lab.machines`' options.

It returns what each host has printed at the end.
"""

import re
import time

from actc_torch.launching.messages import DEFAULT_PORT

from .. import namespaces
from .lab import launch, machines


def score_in(output):
    return float(re.search(r"(?:Test accuracy|Validation loss) +([\d.]+)", output)[1])


def _ends(hosts):
    hosts[0].hurry()
    return [machine.end() for machine in hosts]


def undisturbed(folder, job, count=3, **options):
    with machines(folder, count, **options) as hosts:
        launch(hosts[0], hosts[1:], job)
        return _ends(hosts)


def one_open_port(folder, job, **options):
    """The first host lets in only the port that it prints, and the second none."""
    with machines(folder, 2, **options) as hosts:
        namespaces.close_ports(hosts[0].host, but=DEFAULT_PORT)
        namespaces.close_ports(hosts[1].host)
        launch(hosts[0], hosts[1:], job)
        return _ends(hosts)


def three_at_home_and_far_away(folder, job, **options):
    return undisturbed(folder, job, 4, at_home=[1, 2, 3], round_trip_ms=60, loss=0.01, **options)


def a_third_joins(folder, job, **options):
    with machines(folder, 3, **options) as hosts:
        line = launch(hosts[0], hosts[1:2], job)
        hosts[1].wait_for_training()
        hosts[2].start(line).wait_for("rejoined")
        return _ends(hosts)


def _kill_and_restart(victim, others):
    victim.wait_for_training()
    victim.kill()
    others[0].wait_for("has left")
    victim.start().wait_for("rejoined")
    for machine in others:  # one that had only the victim as its relay may be away too
        machine.wait_for_training()


def the_first_is_killed(folder, job, count=2, **options):
    with machines(folder, count, **options) as hosts:
        launch(hosts[0], hosts[1:], job)
        _kill_and_restart(hosts[0], hosts[1:])
        return _ends(hosts)


def the_only_relay_is_killed(folder, job, **options):
    return the_first_is_killed(folder, job, 3, at_home=[1, 2], **options)


def addresses_change(folder, job, **options):
    """First that of the last host, and then that of the first."""
    with machines(folder, 3, **options) as hosts:
        launch(hosts[0], hosts[1:], job)
        for number in (2, 0):
            hosts[number].wait_for_training()
            hosts[number].host.move_to(namespaces.address_of(100 + number))
            hosts[number].wait_for_training()
        return _ends(hosts)


def one_sleeps(folder, job, sleeper, asleep, **options):
    with machines(folder, 3, **options) as hosts:
        launch(hosts[0], hosts[1:], job)
        hosts[sleeper].wait_for_training()
        with hosts[sleeper].asleep():
            time.sleep(asleep)
        for _ in range(2):  # the first checkpoint may be of a step from before the sleep
            hosts[sleeper].wait_for_training(max(each.saved_step() for each in hosts))
        return _ends(hosts)


def split_and_healed(folder, job, **options):
    """The first host is cut off until both parts have gone on by themselves."""
    with machines(folder, 3, **options) as hosts:
        launch(hosts[0], hosts[1:], job)
        hosts[0].wait_for_training()
        with hosts[0].host.cut_from([each.host for each in hosts[1:]]):
            for machine in hosts[:2]:
                machine.wait_for(r"lost \[")
            for _ in range(3):
                hosts[1].wait_for_training()
        hosts[0].wait_for("rejoined")
        return _ends(hosts)
