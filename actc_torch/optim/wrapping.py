"""`wrap`, which builds an `ACTCOptimizer` with the options that suit the optimizer and the job."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from .._utils.announcing import announce
from ..cluster.node.placement import Placement
from ..cluster.node.wrappers import ddp_group
from ..inner import checks
from ..inner.optimizer import suited_options
from ..inner.traits import Traits, UnknownOptimizerError, find_traits
from ..inner.weight_copies import find_copies
from ..options import DECLARATIONS, TUNABLE, Options, check_names, unpinned_options
from ..parameters.trainable import parameters_of
from .optimizer import ACTCOptimizer, check_inner

#: For a complete graph of up to so many agents. Each keeps an agent under 4 bits per parameter.
_COMPRESSORS = {2: "eden:2", 4: "eden:1", 8: "eden:0.5"}
OVERHEAD = 0.25
_AS_UNDER_DDP = dict.fromkeys(
    ("broadcast_buffers", "clip_jointly", "count_skipped_steps", "scale_by_usage"), True
)
_WITH_A_CYCLE = (
    *TUNABLE,
    "pace",
    "bit_budget",
    "objective",
    "seed",
    "mix_moments",
    "move_copies",
    "track_gradients",
)


def wrap(optimizer: Optimizer, model: nn.Module | None = None, **options: Any) -> ACTCOptimizer:
    """Train with `optimizer` on all agents, at the hyperparameters that you would give DDP.

    It picks the graph and the compressor from the agent count, turns on the corrections that suit
    the optimizer, tunes itself to the link, and logs its choices. `overhead` is the share of the
    computing time that communication may add. `bit_budget` replaces that timing: it is the most
    that an agent sends, in bits per parameter and step, and such a run is reproducible. With
    `pace="own"`, every agent steps at its own speed, and the job outlives any of them. Any option
    of `ACTCOptimizer` may be given, and stays as given. With `model`, parameters are matched by
    name, and every agent starts from rank 0's whole state, frozen weights and buffers included.

    >>> import torch
    >>> model = torch.nn.Linear(2, 1)
    >>> optimizer = wrap(torch.optim.AdamW(model.parameters(), lr=3e-4), model)
    >>> optimizer.options.calibrate
    True
    """
    check_inner(optimizer, model)
    check_names(options, "wrap")
    options = _with_node_group(optimizer, options)
    placed = {name: options[name] for name in ("group", "node_group", "mesh") if name in options}
    placement = Placement(Options(**placed), parameters_of(optimizer))
    suited, remark = _examine(optimizer, placement, placed.get("group"))
    chosen = choose(placement.founders, options, suited)
    wrapped = ACTCOptimizer(optimizer, model=model, **_AS_UNDER_DDP | chosen)
    if wrapped.world_size > 1 and model is not None:
        checks.warn_of_synchronised_layers(model, placement)
    if wrapped.rank == wrapped.members[0] and not placement.index:
        announce(__name__, f"{_summary(wrapped)}{remark}")
    return wrapped


def _examine(
    optimizer: Optimizer, placement: Placement, group: dist.ProcessGroup | None
) -> tuple[dict[str, bool], str]:
    """The options that suit it, and a remark for the log. Raises if none would make it right."""
    traits: Collection[Traits] = ()
    remark, is_alone = "", placement.agent_count == 1
    try:
        with (
            checks.CollectiveDetector(optimizer, group).watching()
            if not is_alone
            else nullcontext()
        ):
            traits = set(find_traits(optimizer).values())
    except UnknownOptimizerError as error:
        remark = f" It is left uncalibrated: trying a copy of it failed ({error})."
    if not is_alone and (reason := checks.why_it_needs_iid_data(optimizer, traits)):
        raise ValueError(reason)
    suited = suited_options(traits or [Traits()])
    if suited["track_gradients"] or any(each.second_moment and each.copies for each in traits):
        remark += " On skewed data it may end short of DDP: see docs/optimizers.md."
    copies = [key for each in traits for key in each.copies] if traits else find_copies(optimizer)
    return suited | {"move_copies": bool(copies)}, remark


def _with_node_group(optimizer: Optimizer, options: dict[str, Any]) -> dict[str, Any]:
    """Processes that DDP joins, if they are not all, make one agent."""
    is_given = "node_group" in options or "mesh" in options
    if is_given or not (dist.is_available() and dist.is_initialized()):
        return options
    # Two nodes of two are the fewest, and looking takes time.
    group = ddp_group(parameters_of(optimizer)) if dist.get_world_size() >= 4 else None
    if group is None or not 1 < group.size() < dist.get_world_size():
        return options
    return options | {"node_group": group}


def choose(
    agents: int, given: Mapping[str, Any], suited: Mapping[str, bool] | None = None
) -> dict[str, Any]:
    """All the options that `wrap` passes on. `suited` says what suits the inner optimizer."""
    timing = {"overhead": None if given.get("bit_budget") else OVERHEAD}
    if (is_own := given.get("pace") == "own") or given.get("cycle"):
        fixed = {"topology": "complete", "compressor": "eden:1", "objective": "uniform"}
        fixed |= {"on_failure": "continue"} if is_own else {}
        return {**fixed, **timing, "tuned": unpinned_options(given), **(suited or {}), **given}
    graph, steps = given.get("topology", "complete"), given.get("local_steps", 1)
    is_complete = isinstance(graph, str) and graph == "complete"
    is_staggered = given.get("parts", 1) != 1 or given.get("delay", 0) != 0
    is_affordable = agents <= max(_COMPRESSORS) or "topology" in given or is_staggered
    # Where each step ends at the mean of all agents, nothing drifts.
    is_prompt = (steps == 1 or is_staggered) and not given.get("overlap")
    averages = is_complete and is_affordable and is_prompt
    drifts = given.get("drift_correction") or given.get("beta", "auto") != "auto"
    # The residual form needs a small zeta, which mixes too slowly for anything else.
    if averages and not drifts and (given.get("zeta", "auto") == "auto" or is_staggered):
        compressor = next((c for n, c in _COMPRESSORS.items() if agents <= n), "eden:0.5")
        form, graph = "residual", "complete"
    else:
        compressor = "eden:2" if agents <= 2 else "eden:1"
        form, graph = "fresh", "complete" if agents <= 4 else "expander"
    chosen = {
        "topology": graph,
        "compressor": compressor,
        "error_feedback": True,
        "feedback_form": form if given.get("error_feedback", True) else Options.feedback_form,
        "objective": "uniform",
        **timing,
        "tuned": unpinned_options(given),
        **(suited or {}),
        **given,
    }
    has_images = chosen["error_feedback"] and chosen["feedback_form"] != "residual"
    stays_together = averages and chosen["topology"] == "complete" and not has_images
    # Tracking removes the drift at its source.
    is_tracked = chosen.get("track_gradients") and not chosen.get("mix_moments")
    return {"drift_correction": bool(drifts or not (stays_together or is_tracked))} | chosen


def _summary(wrapped: ACTCOptimizer) -> str:
    values = {name: getattr(wrapped.options, name) for name in DECLARATIONS}
    values["zeta"] = wrapped.zeta
    if wrapped.options.cycle:  # the rest are for the other recursions
        values = {name: value for name, value in values.items() if name in _WITH_A_CYCLE}
    if wrapped.beta:
        values["beta"] = wrapped.beta
    shown = [
        f"{name}={value!r}"
        for name, value in values.items()
        if DECLARATIONS[name].scope == "state" and value != getattr(Options, name)
    ]
    kind, agents = type(wrapped.optimizer).__name__, wrapped.world_size
    if agents == 1:
        return f"actc: one agent, so {kind} runs as it is."
    return f"actc: {kind} on {agents} agents, with {', '.join(shown)}."
