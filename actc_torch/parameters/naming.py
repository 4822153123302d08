"""Ordering a model's tensors by name, so that agents need not list them in the same order."""

from collections.abc import Iterable

from torch import Tensor, nn


def plain_name(name: str) -> str:
    """Remove the prefix that torch.compile adds to a parameter's name."""
    return name.replace("_orig_mod.", "")


def names_in(model: nn.Module) -> dict[int, tuple[str, Tensor]]:
    """Map the `id` of each parameter and buffer to its name and the tensor.

    A tensor with several names gets the one that sorts first.
    """
    named = sorted(_named(model), key=lambda each: each[0], reverse=True)
    return {id(each[1]): each for each in named}


def _named(model: nn.Module) -> list[tuple[str, Tensor]]:
    return [
        (plain_name(name), tensor)
        for listing in (model.named_parameters, model.named_buffers)
        for name, tensor in listing(remove_duplicate=False)
    ]


def kept_local(model: nn.Module | None, tensors: Iterable[Tensor] = ()) -> set[int]:
    """The `id` of each tensor that DDP was told to ignore, and that each agent keeps to itself."""
    found = {id(tensor) for tensor in tensors if getattr(tensor, "_ddp_ignored", False)}
    for module in model.modules() if model is not None else ():
        if listed := getattr(module, "_ddp_params_and_buffers_to_ignore", None):
            wanted = {plain_name(name).lstrip(".") for name in listed}
            found |= {id(tensor) for name, tensor in _named(module) if name in wanted}
    return found


def shared_names_in(model: nn.Module) -> dict[int, tuple[str, Tensor]]:
    """`names_in`, without the tensors that are kept local."""
    names = names_in(model)
    skipped = kept_local(model, (tensor for _, tensor in names.values()))
    return {key: entry for key, entry in names.items() if key not in skipped}


def in_order(tensors: Iterable[Tensor], model: nn.Module | None) -> list[Tensor]:
    """Sort `tensors` by name. Tensors that are not in `model` come first, in their given order."""
    names = names_in(model) if model is not None else {}
    return sorted(tensors, key=lambda tensor: names.get(id(tensor), ("",))[0])


def the_rest(model: nn.Module, taken: Iterable[Tensor]) -> list[tuple[str, Tensor]]:
    """The model's shared parameters and buffers that are not among `taken`, by name."""
    skipped = set(map(id, taken))
    return [each for key, each in reversed(shared_names_in(model).items()) if key not in skipped]
