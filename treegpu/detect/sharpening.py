"""Sharpening with a pan band."""

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.arrays import Array, as_float
from treegpu.ops.indices import ratio
from treegpu.ops.moments import Moments


def sharpen(image: Array, pan: Array, *, moments: Moments | None = None) -> Tensor:
    """Give ``(K, H, W)`` bands, already resampled to pan's grid, the detail of ``(H, W)`` pan.

    This is Gram-Schmidt sharpening (Laben and Brower).
    Pan is scaled to the mean and spread of the bands' average, and takes that average's place in
    each band in proportion to the band's regression on it. Band means are kept. The result is NaN
    where either input is; if either is constant, the bands come back as they are. For a tile,
    ``moments`` gives the scene's, of the bands followed by pan.
    """
    image = as_float(image)
    pan = as_float(pan).to(image)
    if image.ndim != 3 or image.shape[1:] != pan.shape:
        raise InputError(
            f"the image is {tuple(image.shape)} and pan {tuple(pan.shape)}; "
            "resample the image to pan's grid first."
        )
    moments = (moments or Moments.of(torch.cat([image, pan[None]]))).to(image.device)
    mean, cov = moments.mean, moments.cov
    level, variance, pan_variance = mean[:-1].mean(), cov[:-1, :-1].mean(), cov[-1, -1]
    varied = (variance > 1e-12 * level**2) & (pan_variance > 1e-12 * mean[-1] ** 2)
    gains = torch.where(varied, cov[:-1, :-1].mean(1) / variance, 0).to(image.dtype)
    stretch = torch.where(varied, (variance / pan_variance).sqrt(), 0)
    detail = (pan - mean[-1]) * stretch - (image.mean(0) - level)
    return torch.addcmul(image, gains[:, None, None], detail)


def sharpen_by_ratio(image: Tensor, pan: Tensor) -> Tensor:
    """The bands scaled pixel by pixel to pan's brightness (Brovey), which keeps their ratios."""
    bands = image.clamp(min=0)
    return bands * ratio(pan, bands.mean(0))
