"""Which segments touch, and along how many pixel sides."""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops.components import neighbour_pairs


@dataclass(frozen=True, eq=False)
class Edges:
    """Pairs of segments numbered from 0, with ``first < second``, and their borders' lengths."""

    first: Tensor
    second: Tensor
    length: Tensor

    @classmethod
    def of(cls, ids: Tensor, count: int) -> "Edges":
        """From an ``(H, W)`` map of segments numbered from 1, with 0 for nodata."""
        first, second, _ = crossings(ids)
        first, second, group = distinct(first, second, count)
        return cls(first, second, group.bincount(minlength=len(first)))


def crossings(ids: Tensor, zones: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The two segments, from 0, at each pixel side between segments of one zone, and that side.

    A side is numbered as twice its left or upper pixel, plus 1 if it lies below that pixel.
    """
    apart = torch.zeros(*ids.shape, 2, dtype=torch.bool, device=ids.device)
    for k, (before, after) in enumerate(neighbour_pairs(ids, 4)):
        own = (before != after) & (before > 0) & (after > 0)
        if zones is not None:
            own &= torch.eq(*neighbour_pairs(zones, 4)[k])
        apart[: len(own), : own.shape[1], k] = own
    side = apart.flatten().nonzero()[:, 0]
    pixel = side >> 1
    beyond = (side & 1).mul_(ids.shape[1] - 1).add_(pixel).add_(1)
    return ids.take(pixel).sub_(1), ids.take(beyond).sub_(1), side


def distinct(first: Tensor, second: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each unordered pair once and in order, and for each given pair its place among those."""
    bits = max(count - 1, 1).bit_length()
    keys = torch.minimum(first, second).bitwise_left_shift_(bits)
    keys, order = keys.bitwise_or_(torch.maximum(first, second)).sort()
    keys, place = keys.unique_consecutive(return_inverse=True)
    return keys >> bits, keys & (2**bits - 1), torch.empty_like(order).scatter_(0, order, place)
