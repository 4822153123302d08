"""A stand-in for an accelerator, whose tensors hold their values on the CPU.

It raises where MPS has no float64 or may copy garbage, where CUDA mixes up types, and where an
operation mixes devices. It counts what a GPU would be asked for.
"""

import contextlib
import math
import threading
import weakref
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from actc_torch._utils import background, devices, host_copies
from actc_torch.shared_model import orthogonalising

AWAY = torch.device("meta")  # a device other than the CPU that every build of torch has
aten = torch.ops.aten
_COPIES = (aten.copy_.default, aten._to_copy.default)
_TENSORS_IN_A_LAUNCH = 64  # of cat and the foreach operations; CUDA's limits are 64 to 128


class Meter:
    """Launches and waits by thread, and the bytes on the device."""

    def __init__(self):
        self.counts, self.held, self.peak, self.is_paused = Counter(), 0, 0, False
        self._storages = weakref.WeakSet()

    def count(self, what, number=1):
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and self.is_paused):
            self.counts[what if is_main else f"background {what}"] += number

    def hold(self, storage):
        if storage not in self._storages:
            self._storages.add(storage)
            self._grow(storage.nbytes())
            weakref.finalize(storage, self._grow, -storage.nbytes())

    def _grow(self, nbytes):
        self.held += nbytes
        self.peak = max(self.peak, self.held)


meter = Meter()


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        place = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=AWAY, **place
        )
        self.held = values
        meter.hold(values.untyped_storage())
        return self

    def data_ptr(self):
        return self.held.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, dict(kwargs or {}))


class Strict(TorchDispatchMode):
    """Inside, tensors can be made on `AWAY` and moved there."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, dict(kwargs or {}))


def _run(operation, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    is_away = reads_away = any(isinstance(each, Away) for each in tensors)
    if kwargs.get("device") is not None:
        is_away, kwargs["device"] = kwargs["device"] == AWAY, torch.device("cpu")
    is_crossing = is_away != reads_away and bool(tensors)
    if operation is aten.copy_.default:
        is_crossing = args[0].device != args[1].device
    if is_crossing and operation in _COPIES:
        assert {kwargs.get("dtype", args[0].dtype)} == {each.dtype for each in tensors}
        is_queued = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
        meter.count("waits", not is_queued)
    elif reads_away and any(not isinstance(each, Away) and each.dim() for each in tensors):
        raise RuntimeError(f"{operation} expected all tensors to be on the same device.")
    if operation is aten._foreach_copy_.default:
        assert all(len({(t.dtype, t.device) for t in side}) == 1 for side in args[:2])
    plain, kwargs = tree_map(lambda x: x.held if isinstance(x, Away) else x, (args, kwargs))
    result = operation(*plain, **kwargs)
    if (is_away or reads_away) and not (operation.is_view or "empty" in operation.__name__):
        listed = args[0] if args and isinstance(args[0], list | tuple) and tensors else [None]
        meter.count("launches", math.ceil(len(listed) / _TENSORS_IN_A_LAUNCH))
        meter.count("waits", isinstance(result, bool | int | float))
    if plain and result is plain[0]:
        return args[0]
    if not is_away:
        return result
    return tree_map(lambda x: Away(x) if isinstance(x, torch.Tensor) else x, result)


class _Event:
    """It is done at once. The caller is counted as waiting if nothing has waited since."""

    def __init__(self, device):
        self._waits = meter.counts["waits"]

    def query(self):
        if (
            self._waits == meter.counts["waits"]
            and threading.current_thread() is threading.main_thread()
        ):
            meter.count("waits")
        return True


@contextlib.contextmanager
def standing_in(has_streams=False):
    """Inside, `AWAY` works as MPS would, or with `has_streams` as CUDA would."""
    with contextlib.ExitStack() as stack:

        def replace(module, name, value):
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)

        def serve(queue, real=background._serve):
            with Strict():
                real(queue)

        if has_streams:
            replace(background, "_serve", serve)
            replace(host_copies, "_event_after_queued_work", _Event)
            for module in (host_copies, orthogonalising):
                replace(module, "has_streams", lambda device: device == AWAY)
        devices.has_float64.cache_clear()
        stack.callback(devices.has_float64.cache_clear)
        stack.enter_context(Strict())
        yield meter


def move(model, device):
    """`model.to(device)`, which keeps each parameter's identity, as between real devices."""
    for tensor in [*model.parameters(), *model.buffers()]:
        moved = tensor.detach().to(device)
        if isinstance(tensor, torch.nn.Parameter):
            moved = torch.nn.Parameter(moved, tensor.requires_grad)
        tensor.grad = None
        torch.utils.swap_tensors(tensor, moved)
    return model
