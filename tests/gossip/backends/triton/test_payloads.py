"""The contract for the Triton kernels: they and the CPU read and write the same payloads."""

import math

import pytest
import torch

from actc_torch import make_compressor
from actc_torch.gossip.backends.messages import Message
from actc_torch.gossip.backends.operands import Step, Weights
from actc_torch.parameters.layout import Layout
from tests.compression.inputs import QUANTIZERS, gaussian, shaped_input
from tests.gossip.backends.triton.devices import DEVICES, needs_triton, use_triton_on
from tests.harness import launch

pytestmark = needs_triton
every_quantizer = pytest.mark.parametrize("spec", QUANTIZERS)

SEED = 2**32 - 3
INPUTS = {n: gaussian(n, n) for n in (1, 9, 256, 257, 8192 + 2100)} | {
    "shaped": torch.cat([shaped_input(kind) for kind in ("sparse", "spiky", "constant")]),
    **{scale: gaussian(300).clamp(-1, 1) * scale for scale in (0.0, 1e-39, 1e25, 3.4e38)},
}


def inputs_for(spec):
    """The other widths of qsgd differ from these only in how they pack their codes."""
    is_thorough = spec in ("qsgd:2", "qsgd:5", "qsgd:8") or spec.startswith("eden")
    return INPUTS if is_thorough else {label: INPUTS[label] for label in (257, 8192 + 2100)}


def on_the_device(x, device):
    from actc_torch.gossip.backends.triton.backend import TritonBackend

    layout = Layout([x.to(device)])
    return TritonBackend(device), Weights(layout, layout.chunks[0], layout.zeros()[0])


def encode(codec, x, device):
    backend, weights = on_the_device(x, device)
    payload = torch.empty(codec.nbytes(len(x)), dtype=torch.uint8)
    is_finite, error, energy = backend.encode(Step(weights), Message(codec, SEED, payload)).finish()
    return payload, is_finite, error / energy if energy else 0.0


def decode(codec, payload, n, device):
    backend, weights = on_the_device(torch.zeros(n), device)
    backend.combine(weights, [Message(codec, SEED, payload)], gap=weights.chunk.zeros(), zeta=1.0)
    return weights.layout.tensors[0].cpu()


def run_all(rank, name):
    device, results = use_triton_on(name), {}
    for spec in QUANTIZERS:
        codec = make_compressor(spec)
        for label, x in inputs_for(spec).items():
            decoded = decode(codec, codec.encode(x, SEED), len(x), device)
            results[spec, label] = *encode(codec, x, device), decoded
        for bad in (math.nan, -math.inf):
            x = gaussian(600).index_fill(0, torch.tensor(599), bad)
            results[spec, str(bad)] = encode(codec, x, device)[1]
    if name == "cpu":  # the interpreter reads the constant anew
        from actc_torch.gossip.backends.triton.kernels import eden

        eden._CAN_JOIN, codec = type(eden._CAN_JOIN)(False), make_compressor("eden:1")
        results["without join"] = decode(codec, codec.encode(INPUTS[257], SEED), 257, device)
    return results


@pytest.fixture(scope="module", params=DEVICES)
def results(request):
    return launch(run_all, 1, request.param, fresh=[0])[0]


@every_quantizer
def test_the_cpus_payloads_decode_to_the_same_bits(results, spec):
    codec = make_compressor(spec)
    for label, x in inputs_for(spec).items():
        expected = codec.decode(codec.encode(x, SEED), len(x), SEED)
        assert torch.equal(results[spec, label][3], expected), label


def test_the_workaround_for_triton_3_3_decodes_to_the_same_bits(results):
    if "without join" not in results:
        pytest.skip("a GPU has compiled its kernels already")
    assert torch.equal(results["without join"], results["eden:1", 257][3])


@every_quantizer
def test_the_cpu_decodes_their_payloads_to_what_its_own_give(results, spec):
    codec = make_compressor(spec)
    for label, x in inputs_for(spec).items():
        (payload, is_finite, *_), own = results[spec, label], codec.encode(x, SEED)
        assert is_finite, label
        if spec.startswith("qsgd"):
            assert torch.equal(payload, own), label
        else:  # the sums behind a scale are taken in another order
            codes = slice(codec.scale_bytes * math.ceil(len(x) / 256), None)
            assert (payload[codes] != own[codes]).sum() <= 1, label
            found, expected = (codec.decode(each, len(x), SEED).double() for each in (payload, own))
            assert (found - expected).norm() <= 2e-3 * expected.norm(), label


@every_quantizer
def test_they_measure_their_error(results, spec):
    x, (payload, _, omega, _) = INPUTS[8192 + 2100], results[spec, 8192 + 2100]
    error = make_compressor(spec).decode(payload, len(x), SEED) - x
    # Eden's also counts the noise that falls on the last block's padding.
    assert omega == pytest.approx(float(error.square().sum() / x.square().sum()), rel=0.03)


@every_quantizer
def test_input_that_is_not_finite_is_noticed(results, spec):
    assert results[spec, "nan"] is results[spec, "-inf"] is False
