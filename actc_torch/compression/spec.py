"""Resolving the `compressor` option, such as "qsgd:4", into `Compressor` objects."""

from collections.abc import Callable, Sequence

from .base import Compressor
from .eden import Eden
from .half_eden import HalfEden
from .identity import Identity
from .qsgd import QSGD
from .qsgd_l2 import QSGDL2
from .randk import RandK

CompressorSpec = str | Compressor | Sequence[str | Compressor]

_QUANTIZERS: dict[str, Callable[[int, bool], Compressor]] = {
    "qsgd": QSGD,
    "qsgd-l2": QSGDL2,
    "eden": Eden,
}
_CHOICES = (
    "qsgd:2 to qsgd:8, eden:0.5, eden:1, eden:2, eden:4, qsgd-l2:2 to qsgd-l2:16, randk:FRACTION, "
    "none"
)


def make_compressor(spec: str | Compressor, *, fused: bool = True) -> Compressor:
    """The compressor for a spec such as "qsgd:4". `fused=False` picks its torch reference."""
    if isinstance(spec, Compressor):
        return spec
    if not isinstance(spec, str):
        raise TypeError(f"A compressor is a Compressor or a spec ({_CHOICES}), not {spec!r}.")
    name, _, argument = spec.strip().lower().partition(":")
    if name == "none" and not argument:
        return Identity(fused=fused)
    if name == "eden" and argument in ("0.5", ".5"):
        return HalfEden(fused)
    if name in _QUANTIZERS and argument.isdecimal():
        return _QUANTIZERS[name](int(argument), fused)
    if name == "randk" and _is_number(argument):
        return RandK(float(argument))
    raise ValueError(f"Unknown compressor {spec!r}. Use one of: {_CHOICES}.")


def per_agent(spec: CompressorSpec, agents: int) -> list[Compressor]:
    """One compressor for each agent, from a shared spec or a list."""
    if not isinstance(spec, list | tuple):
        return [make_compressor(spec)] * agents  # type: ignore[arg-type]
    if len(spec) != agents:
        raise ValueError(
            f"Got {len(spec)} compressors for {agents} agents. Give one for all, or one per agent."
        )
    return [make_compressor(item) for item in spec]


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
