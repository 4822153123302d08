"""Tensors of which a mean makes no sense, such as masks. A common model has the first agent's."""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..cluster.copying import bytes_of
from ..compression.packing import from_bytes
from ..parameters.buffers import broadcast_buffers_of
from ..parameters.kinds import has_plain_values, local
from .agent.communicator import ACTCCommunicator
from .load_detector import sample_entries


def is_discrete(tensor: Tensor) -> bool:
    """Whether it holds truth values, whole numbers as floats, or 0 and one other number."""
    if not (has_plain_values(tensor) and (tensor := local(tensor).detach()).numel()):
        return False
    if not (tensor.is_floating_point() and tensor.itemsize > 1):  # 8-bit floats have no arithmetic
        return tensor.dtype == torch.bool
    for values in (sample_entries(tensor), tensor):
        others = values[values != 0]
        is_scaled = len(others) < tensor.numel() and (others == others[:1]).all()
        if not (is_scaled or torch.equal(others, others.round())):
            return False
    return True


def following_the_first(model: nn.Module | None, agent: ACTCCommunicator) -> set[int]:
    """The `id` of each buffer that DDP would take from rank 0."""
    if model is None or not agent.options.broadcast_buffers:
        return set()
    return set(map(id, broadcast_buffers_of(model).values()))


def from_the_first(agent: ACTCCommunicator, tensor: Tensor) -> Tensor:
    """Collective: the first agent's values, on the CPU. If it is lost meanwhile, the next one's."""
    data = None
    while data is None:
        first = agent.rank if agent.is_late else agent.members[0]
        own = (
            zlib.compress(bytes_of(tensor.detach()).numpy().data, 1) if first == agent.rank else b""
        )
        data = agent.broadcast(own, first)
    raw = torch.frombuffer(bytearray(zlib.decompress(data)), dtype=torch.uint8)
    return from_bytes(raw, tensor.dtype).view(tensor.shape)


class FirstAgentsValues:
    """Collective. Each `swap` exchanges the tensors' values with the first agent's, or back."""

    def __init__(self, agent: ACTCCommunicator, tensors: Sequence[Tensor]) -> None:
        self._pairs = [(each, from_the_first(agent, each)) for each in map(local, tensors)]

    def swap(self) -> None:
        for place, (tensor, values) in enumerate(self._pairs):
            self._pairs[place] = tensor, tensor.detach().to("cpu", copy=True)
            if tensor.shape == values.shape:
                with torch.inference_mode(tensor.is_inference()):
                    tensor.data.copy_(values)
