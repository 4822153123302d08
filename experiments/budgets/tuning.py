"""Tune each peer in the simulator, on the small GPT and on the seed for tuning."""

import functools
from dataclasses import replace

import torch

from .. import reports
from ..peers import simulator
from ..processes import ROOT
from ..quality.studies import TUNING_SEED
from ..runs import Runs
from .__main__ import read_ledgers
from .cases import CASES, GPT, SMALL_GPT, Case
from .peers import (
    FEWEST_SIMULATED,
    PEERS,
    SIMULATED,
    SIMULATED_CASES,
    Peer,
    narrow_search,
    peers_of,
    wide_search,
)


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--cases", nargs="*", choices=SIMULATED_CASES, default=SIMULATED_CASES)
    parser.add_argument("--methods", nargs="*", choices=PEERS, default=list(PEERS))
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    runs, ledgers = (
        Runs(arguments, SIMULATED),
        read_ledgers(ROOT / "docs/results/budgets.jsonl", CASES),
    )
    smaller = Case(SMALL_GPT).rate(ledgers) / Case(GPT).rate(ledgers)
    small = replace(SMALL_GPT, seed=TUNING_SEED, steps=70 if arguments.quick else SMALL_GPT.steps)

    def loss(peer, settings):
        def make(inner, **others):
            rate = inner * smaller * peer.trained.rate(ledgers)
            workload = replace(small, lr=rate, optimizer=peer.trained.workload.optimizer)
            return simulator.train(peer.method, workload, peer.case.agents, **others)

        return runs.result(peer.key(settings), lambda: make(**settings))

    def tried_by(peer):
        """The other cases begin with the changes that were best in the first."""
        first = Peer(peer.method, CASES[SIMULATED_CASES[0]])
        counts = (2, 2) if arguments.quick else (FEWEST_SIMULATED,)
        tried = wide_search(
            first.search,
            functools.partial(loss, first),
            *counts,
            is_known=lambda settings: first.key(settings) in runs,
        )
        if peer == first:
            return tried
        places = zip(min(tried, key=tried.get), first.search.first_place, strict=True)
        return narrow_search(peer.search, functools.partial(loss, peer), [a - b for a, b in places])

    for name in arguments.cases[: 1 if arguments.quick else None]:
        for peer in (each for each in peers_of(CASES[name]) if each.method in arguments.methods):
            tried = tried_by(peer)
            best, first = min(tried, key=tried.get), next(iter(tried.values()))
            listed = ", ".join(f"{key} {value:g}" for key, value in peer.search.at(best).items())
            rows.append(
                [name, peer.method, len(tried), f"{first:.3f}", f"{tried[best]:.3f}", listed]
            )
    runs.publish(["case", "peer", "settings", "first loss", "best loss", "best setting"], rows)


if __name__ == "__main__":
    main()
