"""The faults of `chaos.py`, on a language model that trains under the shared model. Needs root.

It fails on a hang, on a rollback, on a resync, and if two agents ever hold different shared models.
"""

import multiprocessing
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from . import chaos, reports
from .tasks import bible

BUDGET, STEPS, FAULTS, SEEDS = 0.4, 16_000, 300, range(4)


def run(text, steps, faults, seed):
    options = {"text": str(text), "model": "gpt", "auto": True, "batch_size": 8}
    return chaos.run(steps, faults, seed, None, {"bit_budget": BUDGET}, **options)


def compare(outcome):
    """The steps at which several agents had a shared model, those at which they differed, and
    the most resyncs that one agent has had."""
    checksums = defaultdict(list)
    for lineage, step, checksum, _ in outcome.shared_models:
        checksums[lineage, step].append(checksum)
    shared = [each for each in checksums.values() if len(each) > 1]
    resyncs = max(int(starts) for *_, starts in outcome.shared_models) - 1
    return len(shared), sum(len(set(each)) > 1 for each in shared), resyncs


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    steps, faults, seeds = (1500, 12, [0]) if arguments.quick else (STEPS, FAULTS, SEEDS)
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(len(seeds), context) as pool:
        (text := Path(folder, "bible.txt")).write_text(bible())
        calm = run(text, steps, 0, 0)
        outcomes = [pool.submit(run, text, steps, faults, seed) for seed in seeds]
        outcomes = [each.result() for each in outcomes]
    rows, has_failed = [["none", f"{calm.score:.4f}", "", "", "", ""]], False
    for each in outcomes:
        compared, differing, resyncs = compare(each)
        mixture = ", ".join(f"{each.faults[kind]} {kind}" for kind in chaos.FAULTS)
        loss = f"{each.score:.4f} ({each.score / calm.score - 1:+.1%})"
        agreement = f"{differing} of {compared:,}"
        rows.append([mixture, loss, each.catch_ups, each.rollbacks, resyncs, agreement])
        has_failed |= bool(differing or resyncs or each.rollbacks)
    header = ["faults", "loss", "catch-ups", "rollbacks", "resyncs", "shared models that differ"]
    reports.publish(reports.output_folder(arguments), "shared-chaos", reports.table(header, rows))
    if has_failed:
        raise SystemExit("The agents rolled back, resynced, or held different shared models.")


if __name__ == "__main__":
    main()
