"""Which options a tuner may change in a given job."""

from ...gossip.neighbours import is_complete, is_uniform
from ...options import Options
from ...topology import Topology

_LADDER = ("qsgd:4", "eden:2", "eden:1", "eden:0.5")


def compressor_ladder(options: Options) -> tuple[str, ...]:
    """The compressors to choose from, from the given one down. Half a bit needs the residual."""
    if not isinstance(options.compressor, str) or options.compressor not in _LADDER:
        return ()
    rungs = _LADDER[_LADDER.index(options.compressor) :]
    return rungs if options.feedback_form == "residual" else rungs[:-1]


def tunable_options(options: Options, topology: Topology, is_node: bool = False) -> tuple[str, ...]:
    """Those of `options.tuned` that suit this recursion and this graph."""
    if not options.is_tuned or options.cycle:
        return ()
    suited = {"compressor"} if compressor_ladder(options) else set()
    if options.can_stagger and is_uniform(topology):
        suited |= {"parts", "delay", "local_steps"}
    elif options.feedback_form != "residual":
        suited |= {"overlap", "local_steps"}
    if is_node:  # its processes tune apart, and must have their rounds in the same steps
        suited.discard("local_steps")
    return tuple(name for name in options.tuned or () if name in suited)


def tunable_with_a_cycle(options: Options, topology: Topology) -> tuple[str, ...]:
    """Those that may change under the shared-model recursion. None, if it may not be chosen."""
    tuned = options.tuned or ()
    is_allowed = options.is_tuned and not options.cycle and {"cycle", "parts"} <= set(tuned)
    has_every_edge = "topology" in tuned or is_complete(topology)
    is_plain = options.local_steps == 1 and not options.overlap and options.beta == "auto"
    has_one_compressor = "compressor" in tuned or not isinstance(options.compressor, list | tuple)
    if not (is_allowed and has_every_edge and is_plain and has_one_compressor):
        return ()
    return tuple(name for name in tuned if name not in ("local_steps", "overlap"))
