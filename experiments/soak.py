"""A long run on a small model: memory must stay flat, and the error must not drift."""

import statistics

import torch

import actc_torch as actc
from actc_torch.simulation import decibels

from . import reports
from .processes import run_agents
from .round_cost import resident_bytes

AGENTS, DIMENSION, STRETCHES = 3, 64, 5


def agent(rank, rounds):
    # The agents pull different ways, far from 0, where rounding errors would build up fastest.
    minimiser = 10 + torch.randn(DIMENSION, generator=torch.Generator().manual_seed(0))
    target, w = minimiser + 0.01 * (rank - 1), torch.zeros(DIMENSION, requires_grad=True)
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.02), on_failure="continue")
    torch.manual_seed(rank)

    def error_after_a_step():
        w.grad = w.detach() - target + 0.01 * torch.randn(DIMENSION)
        optimizer.step()
        return (w.detach() - minimiser).square().mean().item()

    for _ in range(1000):  # until it has converged
        error_after_a_step()
    stretches = []
    for _ in range(STRETCHES):
        error = statistics.fmean(error_after_a_step() for _ in range(rounds // STRETCHES))
        stretches.append([error, resident_bytes("VmRSS")])
    optimizer.close()
    return stretches


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    rounds, rows = 500 if arguments.quick else 200_000, []
    for index, stretch in enumerate(zip(*run_agents(agent, AGENTS, rounds), strict=True), 1):
        errors, memory = zip(*stretch, strict=True)
        error = decibels(statistics.mean(errors))
        rows.append(
            [f"{index * rounds // STRETCHES:,}", f"{error:.2f}", f"{max(memory) / 1e6:.1f}"]
        )
    header = ["up to round", "mean-square error, dB", "largest resident memory, MB"]
    reports.publish(reports.output_folder(arguments), "soak", reports.table(header, rows))


if __name__ == "__main__":
    main()
