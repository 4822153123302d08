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
    named = [
        (plain_name(name), tensor)
        for listing in (model.named_parameters, model.named_buffers)
        for name, tensor in listing(remove_duplicate=False)
    ]
    return {id(each[1]): each for each in sorted(named, key=lambda each: each[0], reverse=True)}


def in_order(tensors: Iterable[Tensor], model: nn.Module | None) -> list[Tensor]:
    """Sort `tensors` by name. Tensors that are not in `model` come first, in their given order."""
    names = names_in(model) if model is not None else {}
    return sorted(tensors, key=lambda tensor: names.get(id(tensor), ("",))[0])


def the_rest(model: nn.Module, taken: Iterable[Tensor]) -> list[tuple[str, Tensor]]:
    """The model's parameters and buffers that are not among `taken`, by name."""
    skipped = set(map(id, taken))
    return [each for key, each in reversed(names_in(model).items()) if key not in skipped]
