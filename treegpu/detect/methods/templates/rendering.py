"""Synthetic templates: a lit crown and its shadow, seen from above (Ghyselbrecht 2023, alg. 3)."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from treegpu.detect.methods.templates.matching import Template
from treegpu.errors import InputError, check_zone, given_or_default
from treegpu.settings.detect import TemplateSettings

Line = tuple[float, float]


@dataclass(frozen=True)
class Allometry:
    """Straight lines, as intercept and slope, in the form of Ghyselbrecht's table 4.1.

    Attributes:
        diameter: Crown diameter in metres, from stem diameter at breast height in centimetres.
        height: Tree height in metres, from the same.
        crown_height: The crown's depth in metres, from tree height.
    """

    diameter: Line = (0.0, 0.25)
    height: Line = (0.0, 0.3)
    crown_height: Line = (0.0, 0.7)

    @classmethod
    def fit(
        cls, dbh_cm: Any, crown_diameter_m: Any, height_m: Any, crown_height_m: Any
    ) -> "Allometry":
        """Least squares on field measurements, each line from the trees that have its values."""
        lines = []
        for name, x, y in (
            ("crown diameter", dbh_cm, crown_diameter_m),
            ("height", dbh_cm, height_m),
            ("crown height", height_m, crown_height_m),
        ):
            pairs = np.array([x, y], float)
            pairs = pairs[:, np.isfinite(pairs).all(0)]
            if len(np.unique(pairs[0])) < 3:
                raise InputError(f"under 3 trees of different sizes have a {name}; measure more.")
            slope, intercept = np.polyfit(pairs[0], pairs[1], 1)
            lines.append((float(intercept), float(slope)))
        if lines[0][1] <= 0:
            raise InputError("crown diameter does not grow with dbh; check the table's columns.")
        return cls(*lines)

    def heights_m(self, diameter_m: float) -> tuple[float, float]:
        """The height of a tree with this crown, and the crown's depth."""
        dbh = (diameter_m - self.diameter[0]) / self.diameter[1]
        height = max(self.height[0] + self.height[1] * dbh, 0.2 * diameter_m)
        depth = self.crown_height[0] + self.crown_height[1] * height
        return height, min(max(depth, 0.2 * height), height)


def sun_position(time: datetime, longitude_deg: float, latitude_deg: float) -> tuple[float, float]:
    """The sun's azimuth, clockwise from north, and its elevation; in degrees, to about 0.02."""
    check_zone(time)
    days = (time - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds() / 86400
    anomaly = math.radians(357.528 + 0.9856003 * days)
    ecliptic = math.radians(
        280.460 + 0.9856474 * days + 1.915 * math.sin(anomaly) + 0.020 * math.sin(2 * anomaly)
    )
    tilt = math.radians(23.439 - 4e-7 * days)
    declination = math.asin(math.sin(tilt) * math.sin(ecliptic))
    ascension = math.atan2(math.cos(tilt) * math.sin(ecliptic), math.cos(ecliptic))
    hour = math.radians(280.46061837 + 360.98564736629 * days + longitude_deg) - ascension
    place = math.radians(latitude_deg)
    up = math.sin(place) * math.sin(declination) + math.cos(place) * math.cos(
        declination
    ) * math.cos(hour)
    north = math.cos(place) * math.sin(declination) - math.sin(place) * math.cos(
        declination
    ) * math.cos(hour)
    east = -math.cos(declination) * math.sin(hour)
    return math.degrees(math.atan2(east, north)) % 360, math.degrees(math.asin(up))


def synthetic_templates(
    diameters_m: tuple[float, float],
    pixel_size_m: float,
    *,
    settings: TemplateSettings | None = None,
    allometry: Allometry | None = None,
) -> list[Template]:
    """Templates of ``settings.sizes`` crowns, evenly spread in ratio over the diameters."""
    settings, (low, high) = given_or_default(settings, TemplateSettings), diameters_m
    sizes = (
        np.geomspace(low, high, settings.sizes) if settings.sizes > 1 else [math.sqrt(low * high)]
    )
    allometry = allometry or Allometry()
    return [
        render(float(size), *allometry.heights_m(size), pixel_size_m, settings) for size in sizes
    ]


def render(
    diameter_m: float,
    height_m: float,
    crown_height_m: float,
    pixel_size_m: float,
    settings: TemplateSettings,
) -> Template:
    """A generalised ellipsoid (equation 2.1), lit by equation 2.3 or 2.4, over flat ground."""
    radius, depth, n = diameter_m / 2, crown_height_m / 2, settings.shape
    azimuth, elevation = (
        math.radians(settings.sun_azimuth_deg),
        math.radians(settings.sun_elevation_deg),
    )
    level, run = math.cos(elevation), 1 / math.tan(elevation)
    # The shadow ends beyond the crown's edge by this much; the clipped part becomes ground.
    tip = (height_m - depth) * run + math.hypot(radius, depth * run)
    reach = radius + (tip - radius) * (1 - settings.shadow_clip)
    half = math.ceil(min(max(radius * (1 + settings.buffer), reach), 4 * radius) / pixel_size_m)
    fine = max(1, min(5, 64 // half))
    steps = (torch.arange((2 * half + 1) * fine, dtype=torch.float64) + 0.5) / fine - half - 0.5
    south, east = steps[:, None] * pixel_size_m, steps * pixel_size_m
    towards = east * math.sin(azimuth) - south * math.cos(azimuth)
    across = east * math.cos(azimuth) + south * math.sin(azimuth)

    out = (torch.hypot(towards, across) / radius).clamp_(min=1e-9)
    up = (1 - out**n).clamp_(min=1e-12) ** (1 / n)
    normal = F.normalize(torch.stack([out ** (n - 1) / radius, up ** (n - 1) / depth]), dim=0)
    incidence = (
        normal[0] * towards / (out * radius) * level + normal[1] * math.sin(elevation)
    ).clamp_(min=0)
    if settings.reflectance == "minnaert":
        k = settings.minnaert_k
        # The law has no bound at the limb, so the viewing angle is held under 84 degrees.
        incidence = (
            (k + 1) / 2 * incidence**k * normal[1].clamp(min=0.1) ** (k - 1) * (incidence > 0)
        )
    shaded = torch.zeros_like(out, dtype=torch.bool)
    for z in np.linspace(-1, 1, 65):
        section = radius * (1 - abs(z) ** n) ** (1 / n)
        shaded |= torch.hypot(towards + (height_m - depth + z * depth) * run, across) < section
    ground = torch.where(shaded & (-towards <= reach), settings.shadow, settings.ground)
    values = torch.where(out < 1, settings.crown * incidence + settings.ambient, ground)
    return Template(
        F.avg_pool2d(values[None], fine)[0],
        pixel_size_m,
        diameter_m,
        f"synthetic {diameter_m:.1f} m",
    )
