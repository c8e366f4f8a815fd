"""Gram-Schmidt sharpening (Laben and Brower)."""

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.devices import as_float


def sharpen(image: Tensor, pan: Tensor) -> Tensor:
    """Give ``(K, H, W)`` bands, already resampled to pan's grid, the detail of ``(H, W)`` pan.

    Pan is scaled to the mean and spread of the bands' average, and takes that average's place in
    each band in proportion to the band's regression on it. Band means are kept. The result is NaN
    where either input is; if either is constant, the bands come back as they are.
    """
    image = as_float(image)
    pan = as_float(pan).to(image)
    if image.ndim != 3 or image.shape[1:] != pan.shape:
        raise InputError(
            f"the image is {tuple(image.shape)} and pan {tuple(pan.shape)}; "
            "resample the image to pan's grid first."
        )
    intensity = image.mean(0)
    unknown = ~(intensity + pan).isfinite()

    def centred(values: Tensor) -> Tensor:
        values = values.masked_fill(unknown, torch.nan)
        return values - values.nanmean((-2, -1), keepdim=True)

    smooth, sharp = centred(intensity), centred(pan)
    variance, pan_variance = smooth.square().nanmean(), sharp.square().nanmean()
    gains = (centred(image) * smooth).nanmean((1, 2), keepdim=True) / variance
    detail = sharp * (variance / pan_variance).sqrt() - smooth
    varied = (variance > 1e-12 * intensity.square().nanmean()) & (
        pan_variance > 1e-12 * pan.square().nanmean()
    )
    return torch.where(varied, torch.addcmul(image, gains, detail), image).masked_fill_(
        unknown, torch.nan
    )
