"""What reflectance says about the ground: albedo, emissivity, cover, leaf area and roughness."""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops.devices import as_float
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


def albedo(blue: Tensor, red: Tensor, nir: Tensor, swir1: Tensor, swir2: Tensor) -> Tensor:
    """Broadband albedo from Landsat's reflectances (Liang 2001)."""
    total = (0.356 * as_float(blue)).sub_(0.0018)
    for weight, band in ((0.130, red), (0.373, nir), (0.085, swir1), (0.072, swir2)):
        total.add_(as_float(band), alpha=weight)
    return total.clamp_(0, 1)


def emissivity(ndvi: Tensor, red: Tensor | float, band: int) -> Tensor:
    """By NDVI thresholds, for thermal band 6 (Sobrino 2004), or 10 or 11 (Yu 2014)."""
    ndvi = as_float(ndvi)
    share = ((ndvi - 0.2) / 0.3).clamp_(0, 1).square_()
    if band == 6:
        return torch.where(ndvi < 0.2, 0.979 - 0.035 * red, 0.986 + 0.004 * share)
    bare, slope, soil, leaf = _EMISSIVITY[band]
    open_ground = soil + _CAVITY * leaf * (1 - soil)
    return torch.where(
        ndvi < 0.2, bare - slope * red, share.mul_(leaf - open_ground).add_(open_ground)
    )


def cover(ndvi: Tensor, bare: float, full: float) -> Tensor:
    """The share of the ground under leaves."""
    return ((as_float(ndvi) - bare) / (full - bare)).clamp_(0, 1).square_()


def leaf_area(ndvi: Tensor) -> Tensor:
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
