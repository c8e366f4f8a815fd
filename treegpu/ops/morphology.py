"""Grey-scale morphology on ``(..., H, W)``. What lies beyond the edge takes no part."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

# Reconstruction turns from whole images to a list of pixels once this few are still changing.
_SPARSE_SHARE = 0.02


def disk(radius_px: int) -> list[int]:
    """A disk, as the half-width of each of its rows from the middle one outwards."""
    return [math.isqrt(radius_px**2 - row**2) for row in range(radius_px + 1)]


def dilate(image: Tensor, half_widths: list[int]) -> Tensor:
    """The maximum over a symmetric footprint whose rows narrow outwards, such as a :func:`disk`."""
    return _extreme(image, half_widths, "min")


def erode(image: Tensor, half_widths: list[int]) -> Tensor:
    """The minimum over such a footprint."""
    return _extreme(image, half_widths, "max")


def _extreme(image: Tensor, half_widths: list[int], bound: str) -> Tensor:
    """Widen running extremes along the rows, and fold each width in where the footprint has it."""
    rows, cols = image.shape[-2:]
    run, result, reached = image.clone(), image.clone(), 0
    for shift, width in reversed(list(enumerate(half_widths))):
        for step in range(reached + 1, min(width, cols - 1) + 1):
            run[..., step:].clamp_(**{bound: image[..., :-step]})
            run[..., :-step].clamp_(**{bound: image[..., step:]})
        reached = width
        if shift == 0:
            result.clamp_(**{bound: run})
        elif shift < rows:
            result[..., shift:, :].clamp_(**{bound: run[..., :-shift, :]})
            result[..., :-shift, :].clamp_(**{bound: run[..., shift:, :]})
    return result


def reconstruct(marker: Tensor, limit: Tensor) -> Tensor:
    """Dilate ``marker`` under ``limit`` until nothing changes, with eight neighbours."""
    ceiling = F.pad(limit, (1, 1, 1, 1), value=-math.inf)
    level = torch.minimum(F.pad(marker, (1, 1, 1, 1), value=-math.inf), ceiling)
    while True:
        for _ in range(3):
            before, level = level, dilate(level, [1, 1]).clamp_(max=ceiling)
        changed = level != before
        if changed.count_nonzero() <= _SPARSE_SHARE * level.numel():
            break
    cols, flat = level.shape[-1], level.view(-1)
    steps = [down * cols + right for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    offsets = torch.tensor(steps, device=level.device)
    front = changed.flatten().nonzero()[:, 0]
    while len(front):
        around = front[:, None] + offsets
        offer = torch.minimum(ceiling.take(around), flat.take(front)[:, None])
        rising = (offer > flat.take(around)).flatten().nonzero()[:, 0]
        around = around.take(rising)
        flat.scatter_reduce_(0, around, offer.take(rising), "amax")
        front = around.unique()
    return level[..., 1:-1, 1:-1]
