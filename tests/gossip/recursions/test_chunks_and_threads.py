"""Fused rounds over several chunks and threads match the plain torch backend."""

import itertools

import torch

import actc_torch as actc
from actc_torch.parameters import layout
from tests.harness import launch
from tests.problems import FORMS

DRIFT = {"drift_correction": True, "beta": 0.05}


def mix_large(rank, spec, options):
    """The same rounds fused in threads, and by the torch reference."""
    layout.CHUNK, ends = 150_000, []
    for fused, threads in ((True, 1), (True, 2), (False, 1)):
        torch.set_num_threads(threads)
        generator = torch.Generator().manual_seed(rank)
        tensors = [torch.zeros(n) for n in (5, 200_000, 1, 8191, 90_000)]
        compressor = actc.make_compressor(spec, fused=fused)
        communicator = actc.ACTCCommunicator(tensors, "complete", compressor, **options)
        for _ in range(3):
            for tensor in tensors:
                tensor += torch.randn(tensor.shape, generator=generator)
            communicator.step()
        ends.append(torch.cat(tensors))
    return ends


LARGE = [
    ("qsgd:4", {}),
    ("eden:1", {"overlap": True}),
    ("eden:2", {}),
    ("eden:0.5", FORMS["residual"]),
    ("eden:1", FORMS["residual"] | DRIFT),
    ("eden:1", FORMS["fresh"] | DRIFT),
]


def mix_each(rank):
    return [mix_large(rank, *case) for case in LARGE]


def test_chunks_and_threads_give_what_the_reference_gives():
    for single, threaded, reference in itertools.chain(*launch(mix_each, 3)):
        assert torch.equal(single, threaded)
        # A last-digit difference can tip a rounding, which changes one entry or one block.
        assert ((single - reference).abs() > 1e-4).float().mean() < 0.03
