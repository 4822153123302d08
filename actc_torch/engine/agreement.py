"""Comparing what the agents have reported, and naming the ranks on which it differs."""

from collections.abc import Mapping

import numpy as np

from ..errors import MismatchError, advice_on_calls

#: JSON values that all agents must have the same, under names that an error can show.
Settings = dict[str, object]

#: The one setting that is compared with a tolerance: what the test vector decodes to.
DECODING = "decoding"
_ROUNDING = 1e-4  # processors may differ by this much in it


def by_value(values: Mapping[int, object]) -> str:
    """Such as "3 on ranks [0, 2], 4 on ranks [1]"."""
    ranks: dict[str, list[int]] = {}
    for agent, value in values.items():
        ranks.setdefault(str(value), []).append(agent)
    return ", ".join(f"{value} on ranks {agents}" for value, agents in ranks.items())


def differ(values: Mapping[int, object]) -> bool:
    first = next(iter(values.values()))
    return any(value != first for value in values.values())


def differences(settings: Mapping[int, Settings]) -> str | None:
    """A message that lists the settings in which the agents differ, or None if there are none."""
    lines: list[str] = []
    for name in {name: None for each in settings.values() for name in each}:
        values = {agent: each.get(name, "absent") for agent, each in settings.items()}
        if name != DECODING and differ(values) and not (lines and name == "message sizes"):
            lines.append(f"  {name}: {by_value(values)}")
    if not lines:
        return _other_decoding(settings)
    # A different model differs in every tensor, which would bury a different option.
    tensors = [line for line in lines if line.startswith("  parameter ")]
    shown = [line for line in lines if line not in tensors[4:]]
    advice = "Give every agent the same model (shapes and types), graph and options."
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
    return is_close and one | {DECODING: None} == other | {DECODING: None}


def out_of_step(places: Mapping[int, str]) -> MismatchError:
    return MismatchError(
        f"The agents are in different calls: {by_value(places)}. Every agent must make "
        f"the same calls at the same step. {advice_on_calls(*places.values())}"
    )
