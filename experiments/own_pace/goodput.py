"""How much of unequal machines' summed speed a job delivers at the own pace. Needs root.

The model has the shapes of a Transformer. Its gradients are fixed noise, and a sleep stands in for
a GPU's computing. A step is *delivered* once the owners have added it to the shared model.
"""

import itertools
import random
import time
import zlib
from typing import NamedTuple

import torch

import actc_torch as actc

from .. import reports
from ..large_models import Sleeper, count_entries, make_model
from .hosts import Hosts
from .machines import Absences, step_seconds

MBIT, ROUND_TRIP_MS, FASTEST, JITTER = 25, 60, 0.25, 0.3
PAUSE, LID, LID_AT = 20, 60, 40  # seconds


class Case(NamedTuple):
    agents: int
    size: str
    seconds: float = 240
    pauses: bool = True
    lid: int | None = 1  # the rank whose lid closes

    @property
    def steps(self):
        return step_seconds(self.agents, FASTEST)


CASES = {
    "4 hosts, 31M parameters": Case(4, "31M"),
    "8 hosts, the first one's lid": Case(8, "2M", lid=0),
}
QUICK_CASES = {"3 hosts": Case(3, "2M", 10, pauses=False, lid=None)}


def agent(rank, began, case):
    model, draw = make_model(case.size), random.Random(rank)
    torch.manual_seed(1 + rank)
    for tensor in model.parameters():
        tensor.grad = torch.randn_like(tensor)
    inner, absences = Sleeper(model, 0).inner, Absences(PAUSE, 120)
    optimizer = actc.wrap(inner, model, pace="own")
    computing, paused, longest, steps, computed_by = 0.0, 0.0, 0.0, 0, 0.0

    def sleep_as_a_gpu(*_):
        nonlocal computed_by
        time.sleep(max(computed_by - time.time(), 0))
        computed_by = time.time()

    inner.register_step_post_hook(sleep_as_a_gpu)
    for _ in optimizer.batches(itertools.count(), steps=10**9):
        began.value = began.value or time.time()
        now = time.time() - began.value
        is_closed = rank == case.lid and LID_AT - PAUSE - 2 < now < LID_AT + LID + 2
        if case.pauses and not is_closed and (seconds := absences.left(rank, now)):
            time.sleep(seconds := max(min(seconds, case.seconds - now), 0))
            paused += seconds
        seconds = case.steps[rank] * draw.uniform(1 - JITTER, 1 + JITTER)
        computed_by, computing, steps = time.time() + seconds, computing + seconds, steps + 1
        optimizer.step()
        ended = time.time()
        if ended - computed_by < LID:  # or the lid has closed in the middle of it
            longest = max(longest, ended - computed_by)
        if ended > began.value + case.seconds and not rank:
            optimizer.request_stop()
    awake = ended - began.value - paused - LID * (rank == case.lid)
    with optimizer.shared_model(model):
        checksum = zlib.crc32(
            torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
        )
    result = {
        "possible": awake * steps / computing,
        "taken": steps,
        "delivered": optimizer.communicator._state.own_paced.pace.delivered,
        "longest": longest,
        "parameters": count_entries(model),
        "checksum": checksum,
        **optimizer.stats(),
    }
    optimizer.close()
    return result


def run(case):
    link = {"mbit": MBIT, "round_trip_ms": ROUND_TRIP_MS}
    with Hosts(agent, len(case.steps), case, **link) as hosts:
        if case.lid is not None:
            hosts.sleep_until(LID_AT)
            with hosts.closed_lid(case.lid):
                hosts.sleep_until(LID_AT + LID)
        results = hosts.results()
    if len({each["checksum"] for each in results}) > 1:
        raise SystemExit("The agents ended with different shared models.")
    return results


def row(name, case, results):
    possible, taken, delivered = (
        sum(each[key] for each in results) for key in ("possible", "taken", "delivered")
    )
    return [
        name,
        f"{results[0]['parameters']:,}",
        f"{delivered / case.seconds:.2f}",
        f"{taken / possible:.1%}",
        f"**{delivered / possible:.1%}**",
        f"{max(each['longest'] for each in results):.2f}",
    ]


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, help="print these, and publish nothing")
    arguments = parser.parse_args()
    cases = QUICK_CASES if arguments.quick else {k: CASES[k] for k in arguments.only or CASES}
    rows = []
    for name, case in cases.items():
        rows.append(row(name, case, run(case)))
        print(*rows[-1], sep="; ", flush=True)
    header = [
        "hosts",
        "parameters",
        "steps delivered in a second",
        "steps taken",
        "steps delivered",
    ]
    table = reports.table([*header, "longest wait in a step, s"], rows)
    if arguments.only:
        return print(table)
    reports.publish(reports.output_folder(arguments), "goodput", table)


if __name__ == "__main__":
    main()
