"""From a surface and the weather to the day's actual evapotranspiration."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from treegpu.errors import given_or_default
from treegpu.ops.arrays import Array, as_floats
from treegpu.settings.water import SebsSettings
from treegpu.water import fao
from treegpu.water.surface import Surface, canopy_height_m, cover, full_height_m, leaf_area
from treegpu.water.turbulence import LAPSE_K_M, Air, Canopy, Fluxes, sebs, vaporisation_j_kg
from treegpu.water.weather import STEFAN, Weather

_BLENDING_M, _ABOVE_CANOPY = 10.0, 2.5


@dataclass(frozen=True, eq=False)
class Balance:
    """Net radiation is soil heat plus the two ``fluxes``, at the overpass."""

    et_mm: Tensor
    net_radiation_w_m2: Tensor
    soil_heat_w_m2: Tensor
    fluxes: Fluxes
    canopy: Canopy


def lifted(air: Air, canopy_m: float) -> Air:
    """A station's air, carried up along neutral profiles over its grass to clear the canopy."""
    height = max(_BLENDING_M, _ABOVE_CANOPY * canopy_m, air.wind_height_m, air.height_m)
    return replace(
        air,
        temperature_k=air.temperature_k - LAPSE_K_M * (height - air.height_m),
        wind_m_s=air.wind_m_s * fao.wind_at(1, air.wind_height_m, height),
        wind_height_m=height,
        height_m=height,
    )


def energy_balance(
    surface: Surface,
    weather: Weather,
    *,
    settings: SebsSettings | None = None,
    stand_ndvi: Array | None = None,
) -> Balance:
    """SEBS through to mm a day, with the evaporative fraction held all day (Mahour 2018, 3.8).

    Open water, where NDVI is negative, stores half of its net radiation. For pixels as small as
    crowns, ``stand_ndvi`` is the mean over some 30 m, as the wind feels the stand's roughness.
    """
    settings = given_or_default(settings, SebsSettings)
    skin, ndvi, albedo, emissivity = torch.broadcast_tensors(*as_floats(*vars(surface).values()))
    leaves = cover(ndvi, settings.ndvi_bare, settings.ndvi_full)
    stand = ndvi if stand_ndvi is None else as_floats(ndvi, stand_ndvi)[1]
    shade = leaves if stand_ndvi is None else cover(stand, settings.ndvi_bare, settings.ndvi_full)
    canopy = Canopy(canopy_height_m(stand, settings), shade, leaf_area(stand))
    emitted = skin.square().square_().mul_(-STEFAN).add_(weather.longwave_w_m2)
    net = (1 - albedo) * weather.shortwave_w_m2 + emitted.mul_(emissivity)
    soil = torch.where(ndvi < 0, 0.5, 0.315 - 0.265 * leaves).mul_(net)
    fluxes = sebs(
        skin, net - soil, lifted(weather.air, full_height_m(settings)), canopy, settings=settings
    )
    daily_mj = weather.day.net_radiation_mj(albedo).clamp_(min=0)
    et_mm = (
        fluxes.evaporative_fraction
        * daily_mj
        * (1e6 / vaporisation_j_kg(weather.air.temperature_k))
    )
    return Balance(et_mm, net, soil, fluxes, canopy)
