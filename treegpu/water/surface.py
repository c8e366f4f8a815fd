"""What reflectance says about the ground: albedo, emissivity, cover, leaf area and roughness."""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.arrays import Array, as_float, as_floats
from treegpu.settings.water import SebsSettings

# By thermal band: bare soil's emissivity and its slope by red; that of soil and of leaves in a mix.
_EMISSIVITY = {10: (0.973, 0.047, 0.9668, 0.9863), 11: (0.984, 0.026, 0.9747, 0.9896)}
_CAVITY = 0.55
ROUGHNESS_A_HEIGHT = 0.136
_BARE_ROUGHNESS_M, _FULL_ROUGHNESS_M = 0.005, 0.505


@dataclass(frozen=True, eq=False)
class Surface:
    """Maps of one shape, with NaN for nodata."""

    temperature_k: Tensor
    ndvi: Tensor
    albedo: Tensor
    emissivity: Tensor


def albedo(blue: Array, red: Array, nir: Array, swir1: Array, swir2: Array) -> Tensor:
    """Broadband albedo from Landsat's reflectances (Liang 2001)."""
    first, *others = torch.broadcast_tensors(*as_floats(blue, red, nir, swir1, swir2))
    total: Tensor = (0.356 * first).sub_(0.0018)
    for weight, band in zip((0.130, 0.373, 0.085, 0.072), others, strict=True):
        total.add_(band, alpha=weight)
    return total.clamp_(0, 1)


def emissivity(ndvi: Array, red: Array | float, band: int) -> Tensor:
    """By NDVI thresholds, for thermal band 6 (Sobrino 2004), or 10 or 11 (Yu 2014)."""
    if band not in (6, *_EMISSIVITY):
        raise InputError(f"band={band} is no thermal band; choose 6, 10 or 11.")
    ndvi, red = as_floats(ndvi, red)
    share = ((ndvi - 0.2) / 0.3).clamp_(0, 1).square_()
    if band == 6:
        return torch.where(ndvi < 0.2, 0.979 - 0.035 * red, 0.986 + 0.004 * share)
    bare, slope, soil, leaf = _EMISSIVITY[band]
    open_ground = soil + _CAVITY * leaf * (1 - soil)
    return torch.where(
        ndvi < 0.2, bare - slope * red, share.mul_(leaf - open_ground).add_(open_ground)
    )


def cover(ndvi: Array, bare: float, full: float) -> Tensor:
    """The share of the ground under leaves."""
    return ((as_float(ndvi) - bare) / (full - bare)).clamp_(0, 1).square_()


def leaf_area(ndvi: Array) -> Tensor:
    """The leaf area index, up to 6."""
    green = as_float(ndvi).clamp(0, 0.999)
    return (green * (1 + green) / (1 - green)).sqrt_().clamp_(max=6)


def full_height_m(settings: SebsSettings) -> float:
    """The canopy's height under full cover."""
    return settings.canopy_height_m or _FULL_ROUGHNESS_M / ROUGHNESS_A_HEIGHT


def canopy_height_m(ndvi: Tensor, settings: SebsSettings) -> Tensor:
    """From a roughness length that rises with NDVI to the power of 2.5 (Su 2002)."""
    bare, share = _BARE_ROUGHNESS_M / ROUGHNESS_A_HEIGHT, (ndvi / settings.ndvi_full).clamp_(0, 1)
    return share.sqrt().mul_(share).mul_(share).mul_(full_height_m(settings) - bare).add_(bare)
