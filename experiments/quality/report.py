"""The benchmark's tables and plot. Each takes a list of (task's name, study)."""

import contextlib
from statistics import mean, pstdev

from matplotlib.figure import Figure

from ..methods import WRAP
from ..reports import table
from .ledger import MissingError
from .studies import COUNTS, DDP, DEFAULTS, DILOCO, POWER_SGD, REMEDIES, REMEDY_GRAPHS

#: For each method, its name here, and its marker and colour.
SHOWN = {
    DDP: ("DDP", "s", "0.2"),
    WRAP: ("wrap", "o", "tab:red"),
    DEFAULTS: ("ACTCOptimizer's defaults", "v", "tab:orange"),
    POWER_SGD: ("PowerSGD", "D", "tab:blue"),
    DILOCO: ("DiLoCo", "^", "tab:green"),
}
PLOTTED = [("GPT, AdamW", False), ("GPT, AdamW", True), ("MLP, SGD", True), ("MLP, Adam", True)]


def _measured(study, method, **options):
    """The results, or None while some of their runs have not been made."""
    with contextlib.suppress(MissingError):
        return study.results(DDP) and study.results(method, **options)
    return None


def _split(study):
    return "IID" if not study.skewed else "by kind" if study.task.is_text else "Dirichlet 0.1"


def _scores(study, results):
    scores, digits = [result.score for result in results], 3 if study.task.is_text else 2
    return f"{mean(scores):.{digits}f} ± {pstdev(scores):.{digits}f}"


def _gaps(study, results):
    """From DDP with the same seed: in percent of its loss, or in points of accuracy."""
    pairs = zip(results, study.results(DDP), strict=True)
    if study.task.is_text:
        return [100 * (own.score / ddp.score - 1) for own, ddp in pairs]
    return [own.score - ddp.score for own, ddp in pairs]


def _gap(study, results):
    if not results:
        return "not run"
    gap = mean(_gaps(study, results))
    return f"{gap:+.1f}%" if study.task.is_text else f"{gap:+.2f}"


def _bits(results):
    return mean(result.bits for result in results)


def quality(studies):
    rows = []
    for name, study in studies:
        cells = dict.fromkeys(SHOWN, "")
        for method in study.methods:
            cells[method] = "not run"
            if results := _measured(study, method):
                cells[method] = f"{_scores(study, results)} ({_bits(results):.1f})"
        ddp, ours, *peers = cells.values()
        gap = f"**{_gap(study, _measured(study, WRAP))}**"
        rows.append([f"{name}, {_split(study)}", study.agents, ddp, ours, gap, *peers])
    ddp, ours, *peers = (label for label, *_ in SHOWN.values())
    return table(["task", "agents", ddp, ours, "gap", *peers], rows)


def settings(studies):
    rows = {}
    for name, study in studies:
        row = rows.setdefault(f"{name}, {_split(study)}", {"rates": [], "rank": "", "diloco": ""})
        if _measured(study, DDP):
            row["rates"].append(f"{study.settings(DDP)['lr']:g}")
        if _measured(study, POWER_SGD):
            row["rank"] = study.settings(POWER_SGD)["rank"]
        if _measured(study, DILOCO):
            row["diloco"] = "{lr:g}, {outer_lr:g}, {outer_momentum:g}".format(
                **study.settings(DILOCO)
            )
    header = ["task", "DDP's rate on 4 agents, on 8", "PowerSGD's rank"]
    header.append("DiLoCo's inner rate, outer rate, momentum")
    lines = [[task, ", ".join(r["rates"]), r["rank"], r["diloco"]] for task, r in rows.items()]
    return table(header, lines)


def remedies(studies):
    rows = []
    for name, study in studies:
        if stages := study.remedies():
            graph = REMEDY_GRAPHS.get(study.agents, {}).get("topology", "complete")
            gaps = {k: _gap(study, _measured(study, WRAP, **given)) for k, given in stages.items()}
            cells = [gaps.get(added, "") for added in (None, *REMEDIES)]
            rows.append([f"{name}, {_split(study)}", f"{graph}, {study.agents}", *cells])
    return table(["task", "graph", "no correction", *(f"+ {r}" for r in REMEDIES.values())], rows)


def plot(studies):
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = dict(zip(PLOTTED, figure.subplots(2, 2).flat, strict=True))
    entries = {}
    for name, study in studies:
        if (axes := panels.get((name, study.skewed))) is None:
            continue
        for method, (label, marker, colour) in SHOWN.items():
            if not (results := _measured(study, method)):
                continue
            gaps, is_few = _gaps(study, results), study.agents <= COUNTS[0]
            reach = [[mean(gaps) - min(gaps)], [max(gaps) - mean(gaps)]]
            point = axes.errorbar(
                _bits(results), mean(gaps), reach, fmt=marker, color=colour, markersize=8,
                markerfacecolor=colour if is_few else "white", elinewidth=1,
            )  # fmt: skip
            entries.setdefault(label, point[0])
        axes.set(title=f"{name}, {_split(study)}", xscale="log", xlim=(0.3, 90))
        axes.set_xticks([0.5, 1, 2, 4, 8, 16, 32, 64])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.set_ylabel("loss above DDP's, %" if study.task.is_text else "accuracy less DDP's")
        axes.yaxis.set_inverted(study.task.is_text)
        axes.axhline(0, color="0.7", linewidth=1, zorder=0)
    for key in PLOTTED[2:]:
        panels[key].set_xlabel("bits sent per parameter and step")
    title = "Up and left is better. Filled: 4 agents. Hollow: 8. Bars span 3 seeds."
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, title=title)
    return figure
