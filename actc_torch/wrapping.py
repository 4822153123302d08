"""The front door: an `ACTCOptimizer` with the best settings that we know."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.optim import Optimizer

from .corrections.inner import SUITS, suited_options
from .corrections.traits import UnknownOptimizerError, find_traits
from .optimizer import ACTCOptimizer, check_inner
from .options import DECLARATIONS, Options, check_names
from .transport.sites import identity

logger = logging.getLogger(__name__)

_MOST_ON_A_COMPLETE_GRAPH = 4  # agents: three edges each


def wrap(optimizer: Optimizer, model: nn.Module | None = None, **options: Any) -> ACTCOptimizer:
    """Train with `optimizer` on all agents, at the hyperparameters that you would give DDP.

    It picks the graph and the compressor from the agent count, turns on the corrections that suit
    the optimizer, and logs its choice. Any option of `ACTCOptimizer` may be given, and stays as
    given. With `model`, parameters are matched by name, and every agent starts from rank 0's whole
    state, frozen weights and buffers included.

    >>> import torch
    >>> model = torch.nn.Linear(2, 1)
    >>> optimizer = wrap(torch.optim.AdamW(model.parameters(), lr=3e-4), model)
    >>> optimizer.options.calibrate
    True
    """
    check_inner(optimizer, model)
    check_names(options, "wrap")
    rank, agents = identity(options.get("group"))
    suited, remark = dict.fromkeys(SUITS, False), ""
    try:
        suited = suited_options(find_traits(optimizer).values())
    except UnknownOptimizerError as error:
        remark = f" It is left uncalibrated: trying a copy of it failed ({error})."
    chosen = choose(agents, options, suited)
    wrapped = ACTCOptimizer(optimizer, model=model, **chosen)
    if rank == wrapped.members[0]:
        _announce(f"{_summary(wrapped)}{remark}")
    return wrapped


def choose(
    agents: int, given: Mapping[str, Any], suited: Mapping[str, bool] | None = None
) -> dict[str, Any]:
    """All the options that `wrap` passes on. `suited` says what suits the inner optimizer."""
    is_small = agents <= _MOST_ON_A_COMPLETE_GRAPH
    rounds = {
        "topology": "complete" if is_small else "expander",
        "compressor": "eden:2" if agents <= 2 else "eden:1",
        "zeta": "auto",
        "local_steps": 1,
        "overlap": False,
        "error_feedback": True,
        "fresh_mixing": bool(given.get("error_feedback", True)),
    }
    chosen = {**rounds, "objective": "uniform", **(suited or {}), **given}
    # Where each step ends in the mean of all agents there is no drift, and correcting adds noise.
    averages = is_small and chosen["error_feedback"] and all(chosen[k] == rounds[k] for k in rounds)
    # Tracking removes the drift at its source.
    is_tracked = chosen.get("track_gradients") and not chosen.get("mix_moments")
    drifts = given.get("beta", "auto") != "auto" or not (averages or is_tracked)
    return {"drift_correction": drifts} | chosen


def _summary(wrapped: ACTCOptimizer) -> str:
    values = {name: getattr(wrapped.options, name) for name in DECLARATIONS}
    values["zeta"] = wrapped.zeta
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


def _announce(line: str) -> None:
    """Python hides INFO until logging is set up, and these choices should be seen."""
    line = " ".join(line.split())
    if logger.hasHandlers():
        logger.info("%s", line)
    else:
        print(line, file=sys.stderr)
