"""Packing integer codes of a few bits each into bytes, and back, in plain torch."""

import torch
from torch import Tensor

PLANE_WIDTHS = (8, 4, 2, 1)


def round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def as_bytes(values: Tensor) -> Tensor:
    if values.numel() == 0:
        return values.new_empty(0, dtype=torch.uint8)
    return values.reshape(-1).clone(memory_format=torch.contiguous_format).view(torch.uint8)


def from_bytes(payload: Tensor, dtype: torch.dtype) -> Tensor:
    if payload.numel() == 0:
        return payload.new_empty(0, dtype=dtype)
    return payload.clone().view(dtype)  # the copy is aligned, whatever the slice was


def _pack_rows(codes: Tensor, bits: int) -> Tensor:
    planes = []
    for width in (width for width in PLANE_WIDTHS if bits & width):
        fields = (codes & (2**width - 1)).view(len(codes), 8 // width, -1)
        shifts = torch.arange(0, 8, width, dtype=torch.uint8, device=codes.device)
        planes.append((fields << shifts[:, None]).sum(1, dtype=torch.uint8))
        codes = codes >> width
    return torch.cat(planes, dim=1)


def _unpack_rows(packed: Tensor, bits: int) -> Tensor:
    length = packed.shape[1] * 8 // bits
    codes = packed.new_zeros(len(packed), length)
    done = 0
    for width in (width for width in PLANE_WIDTHS if bits & width):
        plane = packed[:, None, length * done // 8 : length * (done + width) // 8]
        shifts = torch.arange(0, 8, width, dtype=torch.uint8, device=packed.device)
        codes |= ((plane >> shifts[:, None]) & (2**width - 1)).flatten(1) << done
        done += width
    return codes


def _rows(values: Tensor, length: int) -> list[Tensor]:
    """The whole rows of `length`, then what is left as one shorter row."""
    whole = len(values) // length * length
    parts = [values[:whole].view(-1, length), values[None, whole:]]
    return [part for part in parts if part.numel()]


def pack_planes(codes: Tensor, bits: int, tile: int) -> Tensor:
    """Pack uint8 codes, a multiple of 8 of them, one tile at a time.

    A code is cut into fields of 8, 4, 2 and 1 bits. A byte holds the same field of entries that
    lie far apart (at 4 bits, j and j + half), which is the layout that SIMD loops handle.
    """
    return torch.cat([codes[:0], *(_pack_rows(r, bits).flatten() for r in _rows(codes, tile))])


def unpack_planes(packed: Tensor, bits: int, tile: int) -> Tensor:
    rows = _rows(packed, tile * bits // 8)
    return torch.cat([packed[:0], *(_unpack_rows(r, bits).flatten() for r in rows)])


def pack_stream(codes: Tensor, bits: int) -> Tensor:
    """Pack int32 codes end to end, lowest bit first, with no padding but in the last byte."""
    stream = codes.new_zeros(round_up(len(codes) * bits, 8), dtype=torch.uint8)
    for bit in range(bits):
        stream[bit : len(codes) * bits : bits] = (codes >> bit) & 1
    shifts = torch.arange(8, dtype=torch.uint8, device=codes.device)
    return (stream.view(-1, 8) << shifts).sum(1, dtype=torch.uint8)


def unpack_stream(packed: Tensor, bits: int, n: int) -> Tensor:
    shifts = torch.arange(8, dtype=torch.uint8, device=packed.device)
    stream = ((packed[:, None] >> shifts) & 1).flatten()
    codes = packed.new_zeros(n, dtype=torch.int32)
    for bit in range(bits):
        codes |= stream[bit : n * bits : bits].int() << bit
    return codes
