"""Faults of CUDA and MPS, played by stand-ins that hold their values on the CPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from actc_torch import ACTCCommunicator, make_compressor
from actc_torch._utils import devices
from actc_torch.corrections import moments
from actc_torch.corrections.inner import InnerCorrections
from actc_torch.optim import consistency
from actc_torch.optim.inner.step import InnerStep
from actc_torch.options import Options
from actc_torch.parameters.layout import Layout
from tests.compression.inputs import SPECS, gaussian

AWAY = torch.device("meta")  # a device other than the CPU that every build of torch has
aten = torch.ops.aten


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, values):
        place = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=AWAY, **place
        )
        self.held = values
        return self

    def data_ptr(self):
        return self.held.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, *arguments):
        raise NotImplementedError


class Strict(TorchDispatchMode):
    """Raises where MPS has no float64 or may copy garbage, and where CUDA mixes up types."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        is_away = any(isinstance(each, Away) for each in tree_leaves((args, kwargs)))
        if kwargs.get("device") is not None:
            is_away, kwargs["device"] = kwargs["device"] == AWAY, torch.device("cpu")
        if operation is aten._foreach_copy_.default:
            assert all(len({(t.dtype, t.device) for t in side}) == 1 for side in args[:2])
            assert args[0][0].device == args[1][0].device
        if operation is aten.copy_.default and args[0].device != args[1].device:
            assert args[0].dtype == args[1].dtype
        if operation is aten._to_copy.default and is_away != isinstance(args[0], Away):
            assert kwargs.get("dtype", args[0].dtype) == args[0].dtype
        plain, kwargs = tree_map(lambda x: x.held if isinstance(x, Away) else x, (args, kwargs))
        result = operation(*plain, **kwargs)
        if plain and result is plain[0]:
            return args[0]
        return tree_map(self._placed, result) if is_away else result

    @staticmethod
    def _placed(value):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return Away(value)


@pytest.fixture(autouse=True)
def strict():
    devices.has_float64.cache_clear()
    with Strict():
        yield
    devices.has_float64.cache_clear()


def mixed_model(device):
    kinds = (torch.bfloat16, torch.float32, torch.float16, torch.bfloat16)
    return [gaussian(40, k).to(kind).to(device)[8:] for k, kind in enumerate(kinds)]


@pytest.mark.parametrize("home", ["cpu", AWAY])
@pytest.mark.parametrize("buffer", ["cpu", AWAY])
def test_a_model_of_mixed_types_is_read_and_written_whole(home, buffer):
    layout, expected = Layout(tensors := mixed_model(home)), mixed_model("cpu")
    (chunk,) = layout.chunks
    values = layout.read(chunk, chunk.zeros(buffer))
    assert torch.equal(values.cpu(), torch.cat([each.float() for each in expected]))
    assert layout.digest() == Layout(expected).digest()
    layout.write(chunk, values * 2)
    assert all(torch.equal(a.cpu(), 2 * b) for a, b in zip(tensors, expected, strict=True))


def test_a_sample_of_the_weights_is_the_same_from_any_device():
    assert torch.equal(*(consistency._sample("w", mixed_model(each)[0]) for each in ("cpu", AWAY)))


@pytest.mark.parametrize("spec", [spec for spec in SPECS if not spec.startswith("eden")])
def test_compressors_do_without_float64(spec):
    codec, x = make_compressor(spec, fused=False), gaussian(300)
    found = codec.decode(codec.encode(x.to(AWAY), 3), 300, 3)
    assert found.device == AWAY and torch.equal(found.cpu(), codec.roundtrip(x, 3))


@pytest.mark.parametrize(("steps", "expected"), [(0.0, 1.0), (3.0, 1 - 0.9**3)])
def test_a_step_count_on_the_device_stays_there(steps, expected):
    correction = moments.bias_correction(0.9, torch.tensor(steps).to(AWAY), AWAY)
    assert correction.device == AWAY and float(correction.cpu()) == pytest.approx(expected)


def test_gradients_are_unscaled_without_float64():
    w = torch.zeros(4, requires_grad=True)
    w.grad, inner = torch.full((4,), 3072.0), torch.optim.SGD([w], 1.0)
    step = InnerStep(inner, ACTCCommunicator([w]), InnerCorrections(inner, Options()))
    step(torch.tensor(0.0), torch.tensor(1024.0).to(AWAY))
    assert w.tolist() == [-3.0] * 4
