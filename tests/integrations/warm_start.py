"""Imported once by the server that forks the frameworks' agents, so that none pays for this."""

import sys

import peft  # noqa: F401
import torch
import transformers.models.gpt2.modeling_gpt2
import transformers.models.llama.modeling_llama  # noqa: F401

import actc_torch.integrations.accelerate
import actc_torch.integrations.lightning
import actc_torch.integrations.transformers  # noqa: F401
import tests.integrations.steady
import tests.integrations.tiny  # noqa: F401
from actc_torch.inner.traits import find_traits
from actc_torch.parameters.trainable import parameters_of

_found = {}


def find_traits_once(optimizer):
    """Trying an optimizer takes longer than these jobs, and most of them have the same."""
    if type(optimizer) is not torch.optim.AdamW or optimizer.state:
        return find_traits(optimizer)
    groups = [
        each | {"params": [p.dim() for p in each["params"]]} for each in optimizer.param_groups
    ]
    keys = list(map(id, parameters_of(optimizer)))
    if (kind := repr(groups)) not in _found:
        _found[kind] = list(map(find_traits(optimizer).get, keys))
    return dict(zip(keys, _found[kind], strict=True))


for name, module in list(sys.modules.items()):
    if name.startswith("actc_torch.") and vars(module).get("find_traits") is find_traits:
        module.find_traits = find_traits_once
