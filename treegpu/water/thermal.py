"""Surface temperature from Landsat's thermal bands. Water vapour is in g/cm², or cm."""

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.errors import InputError
from treegpu.ops.arrays import Array, as_float, as_floats, on_grid

# The side of the blocks in which water vapour is estimated: about ten thermal pixels.
BLOCK_PX = 33
_SPLIT = (-0.268, 1.378, 0.183, 54.30, -2.238, -129.20, 16.40)
# By band: its wavelength in µm, and the three atmospheric functions as quadratics in water vapour.
_SINGLE = {
    6: (
        11.457,
        (0.14714, -0.15583, 1.1234),
        (-1.1836, -0.37607, -0.52894),
        (-0.04554, 1.8719, -0.39071),
    ),
    10: (
        10.867,
        (0.04019, 0.02916, 1.01523),
        (-0.38333, -1.50294, 0.20324),
        (0.00918, 1.36072, -0.27514),
    ),
}
_MAX_VAPOUR_CM = 6.3
_LEAST_VARIANCE_K2 = 0.01


def brightness_temperature(radiance: Array, k1: float, k2: float) -> Tensor:
    """In kelvin, from W/m²/sr/µm; NaN where the radiance is not positive."""
    radiance = as_float(radiance)
    return (k2 / (k1 / radiance).log1p_()).masked_fill_(radiance <= 0, torch.nan)


def radiance_of(brightness_k: Tensor, k1: float, k2: float) -> Tensor:
    """The inverse of :func:`brightness_temperature`."""
    return k1 / (k2 / brightness_k).expm1_()


def split_window(
    band10_k: Array,
    band11_k: Array,
    emissivity10: Array | float,
    emissivity11: Array | float,
    vapour_cm: Array | float,
) -> Tensor:
    """Surface temperature from two brightness temperatures (Mahour 2018, equation 2.13)."""
    first, second, ten, eleven, vapour = as_floats(
        band10_k, band11_k, emissivity10, emissivity11, vapour_cm
    )
    c, gap, grey = _SPLIT, first - second, 1 - (ten + eleven) / 2
    surface = (c[3] + c[4] * vapour) * grey + (c[5] + c[6] * vapour) * (ten - eleven)
    return first + c[0] + gap * (c[1] + c[2] * gap) + surface


def single_channel(
    radiance: Array,
    brightness_k: Array,
    emissivity: Array | float,
    vapour_cm: Array | float,
    band: int,
) -> Tensor:
    """Surface temperature from band 6 or 10 alone (Jiménez-Muñoz and Sobrino 2003, and 2014)."""
    if band not in _SINGLE:
        raise InputError(f"band={band} has no single-channel method; choose 6 or 10.")
    radiance, brightness_k, grey, vapour = as_floats(radiance, brightness_k, emissivity, vapour_cm)
    wavelength, *functions = _SINGLE[band]
    first, second, third = ((a * vapour + b) * vapour + c for a, b, c in functions)
    slope = 14387.7 * radiance * (wavelength**4 / 1.19104e8 * radiance + 1 / wavelength)
    excess = (first * radiance + second) / grey + third - radiance
    return brightness_k + brightness_k**2 / slope * excess


def water_vapour(band10_k: Array, band11_k: Array, side: int = BLOCK_PX) -> Tensor:
    """For each block of ``(H, W)`` images, from its bands' covariance ratio (Ren 2014).

    Cloud and water must be NaN. A block that is flat, mostly missing or implausible gives NaN.
    """
    first = as_float(band10_k)
    if first.ndim != 2:
        raise InputError(f"band10_k has shape {tuple(first.shape)}; give (rows, columns).")
    both = torch.stack([first, on_grid(as_float(band11_k), "band11_k", first)])
    padded = functional.pad(
        both, (0, -both.shape[2] % side, 0, -both.shape[1] % side), value=torch.nan
    )
    blocks = padded.unflatten(2, (-1, side)).unflatten(1, (-1, side))
    blocks = blocks + 0 * blocks.sum(0)
    gaps = blocks - blocks.nanmean((2, 4), keepdim=True)
    variance, covariance = (gaps * gaps[0]).nanmean((2, 4))
    ratio = covariance / variance
    vapour = 9.087 + ratio * (0.653 - 9.674 * ratio)
    seen = blocks[0].isfinite().sum((1, 3)) >= side**2 / 4
    sound = seen & (variance > _LEAST_VARIANCE_K2) & (vapour >= 0) & (vapour <= _MAX_VAPOUR_CM)
    return torch.where(sound, vapour, torch.nan)


def smoothed_vapour(blocks: Tensor) -> Tensor:
    """The blocks with gaps at their median, and then each as the median of five by five."""
    whole = torch.where(blocks.isnan(), blocks.nanmedian(), blocks)
    around = functional.pad(whole[None], (2, 2, 2, 2), "replicate")[0]
    return around.unfold(0, 5, 1).unfold(1, 5, 1).flatten(2).median(2).values
