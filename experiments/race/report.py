"""The race's tables and its chart."""

from matplotlib.figure import Figure

from .. import reports
from ..budgets.report import SHOWN
from ..methods import WRAP
from .entrants import COMPUTING
from .finishes import seconds_to


def _time(target, runs):
    """The seconds to the target, and "over " if they are only those of the longest run."""
    seconds = seconds_to(target, runs)
    return (seconds, "") if seconds else (runs[-1].seconds, "over ")


def finishes(record):
    target, rows = record.target, []
    floor = seconds_to(target, record.unlimited())
    for link in record.links:
        own, is_over = _time(target, record.ours(link))
        times = {name: _time(target, runs) for name, runs in record.peers(link).items()}
        arrived = [name for name, (_, over) in times.items() if not over]
        best = min(arrived, key=times.get) if arrived else max(times, key=times.get)
        seconds, over = times[best]
        ratio = "" if is_over else f"**{'under ' if over else ''}{own / seconds:.2f}**"
        rows.append(
            [link, f"{floor:.0f}", f"{is_over}{own:.0f}", f"{over}{seconds:.0f}", best, ratio]
        )
    header = ["link", "DDP with no link, s", "wrap, s", "best peer, s", "which", "wrap / peer"]
    return reports.table(header, rows)


def at_equal_time(record):
    rows, ddp = [], record.ddp_loss
    for link in record.links:
        timings, own = record.timings[link], _time(record.target, record.ours(link))[0]
        for name, runs in {WRAP: record.ours(link), **record.peers(link)}.items():
            run, timing = min(runs, key=lambda run: abs(run.seconds - own)), timings[name]
            cells = [f"{timing['bits']:.3f}", f"{timing['step'] / COMPUTING:.2f}"]
            cells += [f"{run.steps:,}", f"{run.seconds:.0f}", f"{run.loss / ddp - 1:+.1%}"]
            rows.append([link, f"wrap: {timing['setting']}" if name == WRAP else name, *cells])
    header = ["link", "method", "bits", "step over the sleep", "steps", "seconds", "gap to DDP"]
    return reports.table(header, rows)


def chart(record):
    figure = Figure(figsize=(4.4 * len(record.links), 3.8), layout="constrained")
    grid = figure.subplots(1, len(record.links), squeeze=False)[0]
    for axes, link in zip(grid, record.links, strict=True):
        peers = record.peers(link)
        lines = [(WRAP, record.ours(link))]
        lines += [(each.method, peers[each.name]) for each in record.entrants(link)]
        labelled = set()
        for method, runs in lines:
            if method in SHOWN:  # the others are far off the chart
                name, marker, colour = SHOWN[method]
                gaps = [100 * (run.loss / record.ddp_loss - 1) for run in runs]
                label = None if method in labelled else name
                axes.plot([r.seconds for r in runs], gaps, marker=marker, color=colour, label=label)
                labelled.add(method)
        axes.axhline(100 * (record.target / record.ddp_loss - 1), color="0.7", zorder=0)
        axes.set(title=link, xlabel="seconds", ylabel="loss above DDP's, %")
        axes.set_xlim(left=0)
        axes.spines[["top", "right"]].set_visible(False)
    grid[0].legend(fontsize=8)
    figure.suptitle("Each point is a whole run. The grey line is the target.")
    return figure
