"""Drawn ground without trees: soil, grass, crops, water, roads and houses."""

import numpy as np
from numpy.random import Generator

from crown_sets.painting import axes, cast, colour_near, edge, noise, paint

SOILS = [
    (165, 105, 75), (205, 150, 105), (125, 80, 65), (200, 180, 145), (150, 135, 115),
    (105, 90, 75), (220, 205, 180), (140, 135, 130), (175, 160, 105),
]  # fmt: skip
GRASSES = [(95, 125, 65), (125, 140, 80), (70, 100, 55), (150, 150, 95), (110, 150, 70)]
_WATERS = [(35, 60, 70), (60, 90, 80), (110, 105, 75), (40, 70, 110), (25, 35, 35)]
_PAVINGS = [(85, 85, 88), (125, 125, 122), (175, 172, 165), (60, 62, 66), (190, 170, 140)]
_ROOFS = [
    (180, 115, 85), (200, 150, 120), (130, 85, 70), (225, 225, 225), (150, 150, 150),
    (90, 90, 92), (55, 55, 60), (170, 165, 150), (120, 140, 165), (90, 125, 110), (110, 100, 88),
]  # fmt: skip
_SMALL_THINGS = [*_ROOFS, (30, 30, 35), (170, 40, 40), (40, 60, 130), (90, 190, 205), (30, 45, 75)]


def _mottled(random: Generator, side: int, colour: np.ndarray, amount: float) -> np.ndarray:
    patches = noise(random, side, random.uniform(20, 200), random.uniform(1, 1.8))
    grain = noise(random, side, random.uniform(3, 12))
    tint = random.normal(1, 0.25, 3).astype(np.float32)
    variation = random.uniform(0.2, 1) * patches[..., None] * tint
    variation += random.uniform(0.1, 0.8) * grain[..., None]
    return colour * np.exp(amount * variation)


def _stripes(random: Generator, across: np.ndarray, periods_px: tuple[float, float]) -> np.ndarray:
    wave = np.sin(across * (2 * np.pi / random.uniform(*periods_px)))
    return np.clip(random.uniform(1, 3) * wave + random.uniform(0, 1.5), 0, 1)


def field(random: Generator, side: int, angle: float) -> np.ndarray:
    """Soil or grass, perhaps with furrows, crop rows, weeds and stones."""
    palette = SOILS if random.random() < 0.65 else GRASSES
    image = _mottled(random, side, colour_near(random, palette), 0.13)
    across = axes(side, angle, np.zeros(2))[1]
    if random.random() < 0.45:
        image *= 1 - random.uniform(0.03, 0.25) * _stripes(random, across, (3, 20))[..., None]
    if random.random() < 0.2:
        crop = _mottled(random, side, colour_near(random, GRASSES), 0.25)
        paint(image, crop, _stripes(random, across + noise(random, side, 8) * 0.6, (3.5, 14)))
    if random.random() < 0.45:
        weeds = _mottled(random, side, colour_near(random, GRASSES), 0.18)
        cover = noise(random, side, random.uniform(30, 200), 1.3) + random.uniform(-1.3, 0.6)
        paint(image, weeds, np.clip(cover * random.uniform(0.5, 2), 0, 1))
    if random.random() < 0.25:
        stones = edge(3 * (noise(random, side, 6, 2) - random.uniform(1.6, 2.6)))
        paint(image, colour_near(random, SOILS) * random.uniform(0.3, 1.3), stones)
    return image


def water(random: Generator, side: int) -> np.ndarray:
    """With ripples, and perhaps glints."""
    image = _mottled(random, side, colour_near(random, _WATERS), 0.08)
    across = axes(side, random.uniform(0, np.pi), np.zeros(2))[1] + 4 * noise(random, side, 30, 2)
    image *= 1 + random.uniform(0, 0.2) * _stripes(random, across, (4, 25))[..., None]
    paint(image, np.float32(0.9), edge(2 * (noise(random, side, 4) - random.uniform(2.5, 6))))
    return image


def add_road(random: Generator, image: np.ndarray, angle: float, paved: bool) -> np.ndarray:
    """Draw a road or a track, and return its opacity."""
    side = len(image)
    along, across = axes(side, angle, random.uniform(0, side, 2))
    half_width = random.uniform(14, 32) if paved else random.uniform(6, 14)
    if not paved:
        across = across + 1.5 * noise(random, side, 60, 1.5)
    opacity = edge(half_width - np.abs(across))
    colour = colour_near(random, _PAVINGS if paved else SOILS)
    paint(image, _mottled(random, side, colour, 0.06), opacity)
    if paved and random.random() < 0.5:
        paint(
            image, np.float32(0.85), edge(0.5 - np.abs(across)) * _stripes(random, along, (20, 50))
        )
    return opacity


def add_buildings(
    random: Generator, image: np.ndarray, angle: float, sun: np.ndarray, shade: np.ndarray
) -> np.ndarray:
    """Draw yards, then cars, pools and sheds, then houses. Return the houses' opacity.

    ``sun`` is a shadow's offset for each pixel of height, and ``shade`` the light left in it.
    """
    side = len(image)
    built = np.zeros((side, side), np.float32)
    kinds = (
        (_PAVINGS + GRASSES, (8, 50), 0, random.integers(2, 9)),
        (_SMALL_THINGS, (3, 15), 8, random.integers(2, 14)),
        (_ROOFS, (15, 55), random.uniform(15, 50), random.integers(1, 9)),
    )
    for palette, half_sides, height_px, count in kinds:
        for _ in range(count):
            turn = angle + np.pi / 2 * random.integers(2) + random.normal(0, 0.03)
            along, across = axes(side, turn, random.uniform(0, side, 2))
            length, width = random.uniform(*half_sides, 2)
            from_ends, from_sides = length - np.abs(along), width - np.abs(across)
            depth = np.minimum(from_ends, from_sides)
            if height_px and random.random() < 0.07:
                depth = min(width, 25) - np.hypot(along, across)  # A tank or a parasol.
            opacity = edge(depth)
            surface = _mottled(
                random, side, colour_near(random, palette), random.uniform(0.02, 0.1)
            )
            if height_px:
                paint(image, image * shade, cast(opacity, sun * height_px, solid=True))
                facet = np.sign(across) if random.random() < 0.7 else 0 * across
                if random.random() < 0.4:
                    facet = np.where(from_ends < from_sides, 0.5 * np.sign(along), facet)
                ribs = random.uniform(0, 0.2) * _stripes(random, along, (2.5, 9))
                rim = random.uniform(-0.3, 0.3) * (depth < 1.5)
                surface *= (1 + random.uniform(-0.25, 0.25) * facet - ribs + rim)[..., None]
            paint(image, surface, opacity)
            if palette is _ROOFS:
                built = np.maximum(built, opacity)
    return built
