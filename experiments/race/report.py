"""The race's tables and its chart."""

import statistics

from matplotlib.figure import Figure

from .. import reports
from .field import ALONE, BY_HAND, JOBS, PEER, TUNED, is_text, reaches

_HEADLINE = "100 Mbit/s"


def _score(job, score):
    return f"{score:.3f}" if is_text(job) else f"{score:.2f}"


def _finish(job, ddp, tried):
    """The time and the setting of the last run, which is the first to reach the target, if any."""
    if not tried:
        return ""
    last = tried[-1]
    seconds = f"{'' if reaches(job, last['score'], ddp) else 'over '}{last['seconds']:.1f}"
    stretch = last["steps"] / JOBS[job].steps
    longer = f"; {stretch:.3g} times the steps" if stretch > 1 else ""
    return f"{seconds} ({last.get('name') or last['setting']}{longer})"


def finishes(ddp, timings, counts):
    rows = []
    for link, jobs in timings.items():
        for job, measured in jobs.items():
            ours, others = measured["runs"], counts[link][job]
            row = [link, job, f"{_score(job, ddp[job])}, {_score(job, ours[0]['score'])}"]
            row.append(_finish(job, ddp[job], ours))
            for tried in (others[PEER], others[BY_HAND]):
                ratio = f"**{ours[-1]['seconds'] / tried[-1]['seconds']:.2f}**" if tried else ""
                row += [_finish(job, ddp[job], tried), ratio]
            rows.append(row)
    header = ["link", "job", "score at equal steps: DDP, wrap", "wrap, s", "best peer, s"]
    return reports.table([*header, "wrap / peer", "best by hand, s", "wrap / hand"], rows)


def steps(timings):
    rows = []
    for job in ("MLP, IID", "GPT, IID"):
        links = {link: jobs[job]["windows"] for link, jobs in timings.items() if job in jobs}
        for name in links.get(_HEADLINE, ()):
            cells = [_step(links[link], name) if link in links else "" for link in timings]
            kilobytes = statistics.median(links[_HEADLINE][name]["kB"])
            rows.append([job.partition(",")[0], name, *cells, f"{kilobytes:,.0f}"])
    return reports.table(["model", "method", *timings, f"kB/step at {_HEADLINE}"], rows)


def _step(windows, name):
    own, alone = windows[name]["ms"], windows[ALONE]["ms"]
    cell = f"{statistics.median(own):,.1f}"
    if name != TUNED:
        return cell
    ratio = statistics.median(a / b for a, b in zip(own, alone, strict=False))
    return f"**{cell}** ({ratio:.2f} times)"


def chart(ddp, timings, counts):
    links = [link for link, jobs in timings.items() if len(jobs) == len(ddp)]
    figure = Figure(figsize=(3.6 * len(links), 2.8 * len(ddp) + 0.4), layout="constrained")
    grid = figure.subplots(len(ddp), len(links), squeeze=False).T
    colours = {}
    for row, link in zip(grid, links, strict=True):
        for axes, job in zip(row, ddp, strict=True):
            lines = {TUNED: timings[link][job]["runs"]}
            for run in counts[link][job][PEER]:
                lines.setdefault(run["name"], []).append(run)
            for name, runs in lines.items():
                colour = colours.setdefault(name, f"C{len(colours)}")
                points = ([run[key] for run in runs] for key in ("seconds", "score"))
                axes.plot(*points, "o-" if name == TUNED else "s:", color=colour, label=name)
            target = 1.02 * ddp[job] if is_text(job) else ddp[job] - 0.5
            axes.axhline(target, color="0.6", linewidth=1)
            axes.set_title(f"{job}; {link}", fontsize=10)
            axes.set(xlabel="seconds", ylabel="loss" if is_text(job) else "accuracy, %")
            axes.set_xlim(0, 1.1 * axes.get_xlim()[1])
            axes.legend(fontsize=7)
            axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Each point is a whole run. The grey line is the target.")
    return figure
