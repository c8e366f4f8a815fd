"""Changing the pixel size, on a grid that the tiles of a scene share."""

import math

import torch
from torch import Tensor


def rescaled(
    images: Tensor, factors: tuple[float, float], origin: tuple[int, int] = (0, 0), align: int = 1
) -> tuple[Tensor, tuple[float, float]]:
    """``(..., H, W)`` on pixels ``factors`` times as high and wide, and where its corner lies.

    Larger pixels are means by area and smaller ones are linear, both over the finite values; one
    that is mostly NaN is NaN. The new grid starts at the scene's corner, ``origin`` pixels before
    the images' own, and the result at the first multiple of ``align`` within them. Its corner is
    given in old pixels from the images' corner.
    """
    corner = []
    for dim, factor, start in zip((-2, -1), factors, origin, strict=True):
        side = images.shape[dim]
        first = math.ceil(start / factor / align - 1e-9) * align
        count = max(1, math.ceil((start + side) / factor - 0.5) - first)
        corner.append(first * factor - start)
        if factor == 1 and first - start < side:
            images = images.narrow(dim, first - start, count)
        else:
            images = _along(images, dim, corner[-1], factor, count)
    return images, (corner[0], corner[1])


def _along(images: Tensor, dim: int, corner: float, factor: float, count: int) -> Tensor:
    side, width = images.shape[dim], max(factor, 1)
    low = corner + (torch.arange(count, dtype=torch.float64) + 0.5) * factor - width / 2
    index = low.floor() + torch.arange(math.ceil(width) + 1)[:, None]
    overlap = (torch.minimum(index + 1, low + width) - torch.maximum(index, low)).clamp(min=0)
    weights = (overlap * ((index >= 0) & (index < side)) / width).to(images)
    weights, index = weights[(..., *[None] * (-1 - dim))], index.clamp(0, side - 1).long()
    index = index.to(images.device)

    def taken(values: Tensor, tap: int) -> Tensor:
        if dim == -2:
            return values.index_select(dim, index[tap])
        # Along the last axis, gather is several times as fast on a CPU.
        return values.gather(dim, index[tap].expand(*values.shape[:-1], -1))

    def summed(values: Tensor) -> Tensor:
        total = taken(values, 0).mul_(weights[0])
        for tap in range(1, len(index)):
            total.addcmul_(taken(values, tap), weights[tap])
        return total

    if images.sum().isfinite():
        return summed(images).div_(weights.sum(0))
    finite = images.isfinite()
    share = summed(finite.to(images.dtype))
    return summed(torch.where(finite, images, 0)).div_(share).masked_fill_(share < 0.49, torch.nan)
