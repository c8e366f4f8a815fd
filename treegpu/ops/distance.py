"""The Euclidean distance transform."""

import math

import torch
from torch import Tensor


def distance_to_background(mask: Tensor, limit: float, spacing: tuple[float, float]) -> Tensor:
    """Each pixel's distance to the nearest false pixel of ``(..., H, W)``, exact up to ``limit``.

    ``spacing`` is the size of a row and of a column, in the units of ``limit``. Larger distances
    come out as ``limit``, and the image's edge is not background.
    """
    rows, cols = mask.shape[-2:]
    index = torch.arange(rows, dtype=torch.float32, device=mask.device)[:, None]
    above = torch.where(mask, -math.inf, index).cummax(-2).values
    below = torch.where(mask, math.inf, index).flip(-2).cummin(-2).values.flip(-2)
    vertical = (
        (torch.minimum(index - above, below - index) * spacing[0]).clamp_(max=limit).square_()
    )
    squared = vertical.clone()
    for shift in range(1, min(cols, math.ceil(limit / spacing[1]))):
        moved = vertical + (shift * spacing[1]) ** 2
        squared[..., shift:].clamp_(max=moved[..., :-shift])
        squared[..., :-shift].clamp_(max=moved[..., shift:])
    return squared.sqrt_()
