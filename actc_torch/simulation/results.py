"""The learning curves that a simulation returns, and their export to CSV, plots and TensorBoard."""

import csv
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.extras import require

_TENSORBOARD_POINTS = 500


def decibels(value: ArrayLike) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(value)


@dataclass
class Result:
    """The outcome of simulating one strategy: its learning curve, last iterates and bits sent."""

    #: The mean-square deviation as [iteration, agent], averaged over the runs, from iteration 0.
    msd: np.ndarray
    #: The last iterates, as [run, agent, coordinate].
    final: np.ndarray
    #: The number of bits that each agent has sent on one edge.
    bits: np.ndarray
    #: The first run as [iteration, agent, coordinate], if it was asked for.
    path: np.ndarray | None = None
    #: The iteration from which `msd` is infinite.
    diverged_at: int | None = None

    @property
    def diverged(self) -> bool:
        return self.diverged_at is not None

    @property
    def network_msd(self) -> np.ndarray:
        return self.msd.mean(1)

    def steady_state(self, tail: float = 0.25) -> np.ndarray:
        """Each agent's deviation, averaged over the last share `tail` of the iterations."""
        return self.msd[-max(1, round(tail * len(self.msd))) :].mean(0)

    @property
    def steady_state_db(self) -> float:
        return float(decibels(self.steady_state().mean()))


class Results(dict[str, Result]):
    """A dict from each strategy's name to its `Result`, which can be plotted or exported."""

    def to_csv(self, path: str | PathLike[str]) -> None:
        """One row per iteration, with the network's deviation under each strategy."""
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["iteration", *self])
            curves = zip(*(result.network_msd.tolist() for result in self.values()), strict=True)
            writer.writerows([iteration, *row] for iteration, row in enumerate(curves))

    def to_tensorboard(self, folder: str | PathLike[str]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        for name, result in self.items():
            curve = decibels(result.network_msd[: result.diverged_at])
            with SummaryWriter(str(Path(folder) / name), purge_step=0) as writer:
                for iteration in range(0, len(curve), 1 + len(curve) // _TENSORBOARD_POINTS):
                    writer.add_scalar("msd_db", curve[iteration], iteration)

    def plot(self, axes: Any = None) -> Any:
        """Draw the learning curves, and return the figure."""
        if axes is None:
            figure = require("matplotlib.figure", "plot").Figure((7, 4.2), layout="constrained")
            axes = figure.subplots()
        for name, result in self.items():
            label = f"{name} (diverged at {result.diverged_at})" if result.diverged else name
            axes.plot(
                decibels(result.network_msd[: result.diverged_at]), label=label, linewidth=1.5
            )
        axes.set(xlabel="iteration", ylabel="mean-square deviation, dB")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
        return axes.figure
