"""Separable smoothing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def gaussian_taps(sigma_px: float, truncate: float = 3.0) -> list[float]:
    """A sampled Gaussian from its centre outwards; the whole kernel sums to 1."""
    radius = int(truncate * sigma_px + 0.5)
    taps = [1.0] + [math.exp(-0.5 * (k / sigma_px) ** 2) for k in range(1, radius + 1)]
    return [tap / (2 * sum(taps) - 1) for tap in taps]


def correlate_symmetric(image: Tensor, taps: Sequence[float], dim: int) -> Tensor:
    """Correlate along ``dim`` with an even kernel given from its centre on; zero outside."""
    length = image.shape[dim]
    result = image * taps[0]
    for shift, tap in enumerate(taps[1:length], 1):
        rest = length - shift
        result.narrow(dim, shift, rest).add_(image.narrow(dim, 0, rest), alpha=tap)
        result.narrow(dim, 0, rest).add_(image.narrow(dim, shift, rest), alpha=tap)
    return result


def gaussian_mean(image: Tensor, sigma_px: tuple[float, float]) -> Tensor:
    """The Gaussian-weighted mean of the finite values around each pixel of ``(..., H, W)``.

    ``sigma_px`` is along rows, then columns. The result is NaN where no value is in reach.
    """
    known = image.isfinite()
    sums = torch.stack([torch.where(known, image, 0), known.to(image.dtype)])
    for dim, sigma in zip((-2, -1), sigma_px, strict=True):
        sums = correlate_symmetric(sums, gaussian_taps(sigma), dim)
    return sums[0] / sums[1]
