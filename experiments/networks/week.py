"""A week in small: three evenings with different friends, all at home, who meet at a relay.

1. Ann, Ben and Cem begin. Cem is slow, and is killed. Ben runs `actc stop`.
2. Ann resumes with Dia, who is new. Ann leaves by Ctrl-C, and Dia trains on and then stops.
3. Cem, whose checkpoint is the oldest, resumes with Ben and Dia to the end.
"""

import re
from pydoc_data.topics import topics
from typing import NamedTuple

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from .homes import start_relay
from .lab import machines
from .scenarios import score_in

NAMES = ("ann", "ben", "cem", "dia")
STEPS, RATE = 1500, 0.01
_SLOWNESS = 0.03  # seconds in each step


def text():
    """Python's built-in manual, which needs no download."""
    return "\n".join(topics.values())


def job(path):
    return (
        f"-m experiments.networks.paced_trainer 300 --auto --text {path} --model gpt:32,1,2,16 "
        f"--lr {RATE} --steps {STEPS} --eval-every {STEPS}"
    )


class Week(NamedTuple):
    evenings: list[dict[str, str]]  # what each friend's host has printed
    stopped_at: list[int]  # at the end of the first two evenings, as are the next
    resumed_at: list[int]
    rates: dict[str, list[tuple[int, float]]]  # each friend's learning rates, behind their steps
    charted: list[str]  # the friends that Dia's TensorBoard shows
    loss: float


def _begin(beginning, present, job):
    """The first of them is the first host."""
    (name, first), *others = present.items()
    line = first.start(f"{beginning} --name {name} --hosts {len(present)} {job}").line_to_paste()
    for name, machine in others:
        machine.start(line.replace("actc launch", f"actc launch --name {name}"))


def _train_until(machine, step):
    machine.hurry(step)
    machine.wait_until(lambda: machine.saved_step() >= step)


def _rates_on(machine):
    found = []
    for folder in machine.disk.glob("runs/*/tensorboard/agent-*"):
        (events := EventAccumulator(str(folder), size_guidance={"scalars": 0})).Reload()
        if "train/learning_rate" in events.Tags()["scalars"]:
            found += [(e.wall_time, e.step, e.value) for e in events.Scalars("train/learning_rate")]
    return [each[1:] for each in sorted(found)]


def play(folder, job, steps=STEPS, **options):
    with machines(folder, 5, at_home=range(4), **options) as (*hosts, relay):
        ann, ben, cem, dia = hosts
        friends, beginning = dict(zip(NAMES, hosts, strict=True)), start_relay(relay)

        def among(*names):
            return {name: friends[name] for name in names}

        (cem.disk / "slow").write_text(str(_SLOWNESS))
        _begin(beginning, among("ann", "ben", "cem"), job)
        _train_until(cem, steps // 5)
        cem.kill()
        _train_until(ben, 2 * steps // 5)
        ben.run("actc stop")
        evenings = [{"ann": ann.end(), "ben": ben.end(), "cem": cem.output}]

        _begin(beginning, among("ann", "dia"), f"{job} --resume")
        _train_until(dia, steps // 2)
        ann.interrupt()
        left = ann.end(130)
        _train_until(dia, 3 * steps // 5)
        dia.run("actc stop")
        evenings.append({"ann": left, "dia": dia.end()})

        _begin(beginning, last := among("cem", "ben", "dia"), f"{job} --resume")
        dia.hurry()
        evenings.append({name: machine.end() for name, machine in last.items()})

        def step_in(evening, name, pattern):
            return int(re.search(pattern, evenings[evening][name])[1])

        return Week(
            evenings,
            [step_in(k, name, r"saved at step (\d+)") for k, name in ((0, "ben"), (1, "dia"))],
            [step_in(k, name, r"resumes from step (\d+)") for k, name in ((1, "dia"), (2, "cem"))],
            {name: _rates_on(machine) for name, machine in friends.items()},
            sorted({path.name for path in dia.disk.glob("runs/*/tensorboard/*/job/*")}),
            score_in(evenings[2]["cem"]),
        )


def unbroken(folder, job, **options):
    """The loss of the first evening's friends, if nothing had happened to them."""
    with machines(folder, 4, at_home=range(3), **options) as (*hosts, relay):
        hosts[0].hurry()
        _begin(start_relay(relay), dict(zip(NAMES, hosts, strict=False)), job)
        return max(score_in(machine.end()) for machine in hosts)
