"""Comparing what the agents have reported, and naming the ranks on which it differs."""

from collections import defaultdict
from collections.abc import Mapping
from numbers import Real

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

from ..errors import MismatchError, advice_on_calls
from .vitals import hosts_of

#: JSON values that all agents must have the same, under names that an error can show.
Settings = dict[str, object]

#: The one setting that is compared with a tolerance: what the test vector decodes to.
DECODING = "decoding"
_ROUNDING = 1e-4  # processors may differ by this much in it
#: Begins the name of a hyperparameter. Only the agents that report it are compared in it.
INNER = "the optimizer's "
_IMPLEMENTATION = ("params", "foreach", "fused", "capturable", "differentiable", "step")


def hyperparameters_of(optimizer: Optimizer) -> Settings:
    """Those that it was built with. A schedule or a loaded state may have changed the groups'."""
    found: dict[str, set[str]] = defaultdict(set)
    states = (state for state in optimizer.state.values() if isinstance(state, Mapping) and state)
    has_stepped = any(state.get("step", 1) for state in states)  # Adagrad has a state at step 0
    for group in optimizer.param_groups:
        names = [name for name in optimizer.defaults if name in group and not has_stepped]
        values = {name: group[name] for name in names if name not in _IMPLEMENTATION}
        values |= {"lr": group["initial_lr"]} if "initial_lr" in group else {}
        for name, value in values.items():
            parts = value if isinstance(value, tuple | list) else [value]
            parts = [p.item() if isinstance(p, Tensor) and p.numel() == 1 else p for p in parts]
            if all(isinstance(part, Real) for part in parts):
                found[name].add(" ".join(_show(part) for part in parts))
    if type(optimizer).__module__.startswith("torch.optim"):  # another may be an equal of these
        found["class"].add(type(optimizer).__name__)
    return {INNER + name: " and ".join(sorted(values)) for name, values in found.items()}


def _show(number: Real) -> str:
    return str(number) if isinstance(number, bool) else f"{float(number):.6g}"


def by_value(values: Mapping[int, object]) -> str:
    """Such as "3 on ranks [0, 2], 4 on ranks [1]", with their hosts if those are known."""
    ranks: dict[str, list[int]] = {}
    for agent, value in values.items():
        ranks.setdefault(str(value), []).append(agent)
    return ", ".join(
        f"{value} on ranks {agents}{hosts_of(agents)}" for value, agents in ranks.items()
    )


def differ(values: Mapping[int, object]) -> bool:
    first = next(iter(values.values()))
    return any(value != first for value in values.values())


def differences(settings: Mapping[int, Settings]) -> str | None:
    """A message that lists the settings in which the agents differ, or None if there are none."""
    lines: list[str] = []
    for name in {name: None for each in settings.values() for name in each}:
        compared = [k for k, each in settings.items() if name in each or not name.startswith(INNER)]
        values = {agent: settings[agent].get(name, "absent") for agent in compared}
        if name != DECODING and differ(values) and not (lines and name == "message sizes"):
            lines.append(f"  {name}: {by_value(values)}")
    if not lines:
        return _other_decoding(settings)
    # A different model differs in every tensor, which would bury a different option.
    tensors = [line for line in lines if line.startswith("  parameter ")]
    shown = [line for line in lines if line not in tensors[4:]]
    advice = "Give every agent the same model (shapes and types), graph and options."
    if all(line.startswith(f"  {INNER}") for line in lines):
        advice = (
            "All agents train one model, so build the same optimizer on each. For a rate that "
            "differs on purpose, set it in param_groups after wrapping."
        )
    return "\n".join(["The agents differ in:", *shown, advice])


def _other_decoding(settings: Mapping[int, Settings]) -> str | None:
    first = next(iter(settings))
    if not (odd := [k for k in settings if not are_alike(settings[first], settings[k])]):
        return None
    return (
        f"Ranks {odd} decode a fixed message differently from rank {first}. Install the same "
        "version of actc_torch on every host. If they have it, delete Numba's cache there (the "
        "package's __pycache__ folders, or NUMBA_CACHE_DIR)."
    )


def are_alike(one: Settings, other: Settings) -> bool:
    ours, theirs = (np.asarray(each.get(DECODING, [])) for each in (one, other))
    is_close = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=_ROUNDING)
    unshared = [name for name in one.keys() ^ other.keys() if name.startswith(INNER)]
    skipped = dict.fromkeys([DECODING, *unshared])
    return is_close and one | skipped == other | skipped


def out_of_step(places: Mapping[int, str]) -> MismatchError:
    return MismatchError(
        f"The agents are in different calls: {by_value(places)}. Every agent must make "
        f"the same calls at the same step. {advice_on_calls(*places.values())}"
    )
