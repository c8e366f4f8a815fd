"""Water use: surface temperature, the energy balance, reference evapotranspiration, downscaling."""

from treegpu.settings.water import CROPS, KrigingSettings, SebsSettings, StationSettings
from treegpu.water.balance import Balance, energy_balance
from treegpu.water.cokriging import Downscaled, downscale
from treegpu.water.coregionalisation import Coregionalisation, Structure
from treegpu.water.fao import Day, Sun
from treegpu.water.rows import group_rows
from treegpu.water.surface import Surface, albedo, cover, emissivity, leaf_area
from treegpu.water.thermal import brightness_temperature, single_channel, split_window, water_vapour
from treegpu.water.turbulence import FLAGS, Air, Canopy, Fluxes, sebs
from treegpu.water.variograms import Variograms
from treegpu.water.weather import Records, Weather, weather_at

__all__ = [
    "CROPS",
    "FLAGS",
    "Air",
    "Balance",
    "Canopy",
    "Coregionalisation",
    "Day",
    "Downscaled",
    "Fluxes",
    "KrigingSettings",
    "Records",
    "SebsSettings",
    "StationSettings",
    "Structure",
    "Sun",
    "Surface",
    "Variograms",
    "Weather",
    "albedo",
    "brightness_temperature",
    "cover",
    "downscale",
    "emissivity",
    "energy_balance",
    "group_rows",
    "leaf_area",
    "sebs",
    "single_channel",
    "split_window",
    "water_vapour",
    "weather_at",
]
