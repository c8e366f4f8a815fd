"""Orchards, towns and treeless ground, which no labelled set shows at a fine pixel size.

The crowns' foliage is cut from labelled trees, given a new outline, colour and light, and laid
with its shadow on drawn or real ground. So the canopy's edge is known exactly.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch.nn import functional

from crown_sets import ground
from crown_sets.painting import cast, colour_near, edge, noise, paint
from treegpu.detect.methods.learned.general.crops import Sheet
from treegpu.detect.methods.learned.general.targets import Crowns

SIDE_PX = 256
PIXEL_M = 0.16
_FOLIAGE = [
    (45, 62, 42), (60, 70, 55), (38, 42, 38), (75, 105, 55), (95, 105, 80), (55, 90, 55),
    (105, 130, 60), (70, 115, 65), (62, 60, 50), (35, 55, 45), (120, 120, 70),
]  # fmt: skip
# Olives, oaks in drought and scrub are grey or brown, and hardly lighter than their shadows.
_DULL_FOLIAGE = [(48, 48, 46), (62, 58, 52), (40, 45, 48), (80, 72, 58), (58, 62, 58), (72, 58, 52)]
_KINDS = {"orchard": 0.38, "scattered": 0.1, "town": 0.42, "treeless": 0.07, "water": 0.03}
# A crown with less than this share in view is part of the one above it.
_LEAST_VISIBLE = 0.35


def _resized(image: np.ndarray, side: int) -> np.ndarray:
    planes = torch.from_numpy(np.ascontiguousarray(image)).permute(2, 0, 1)[None]
    resized = functional.interpolate(planes, (side, side), mode="bicubic", antialias=True)
    return resized[0].permute(1, 2, 0).numpy().clip(0.01)


def _cut(sheet: Sheet, low: Sequence[int], high: Sequence[int]) -> np.ndarray:
    window = sheet.image[:, low[0] : high[0], low[1] : high[1]]
    return window.permute(1, 2, 0).float().numpy() / 255


def crown_cuttings(sheets: Sequence[Sheet], least_px: int = 24) -> list[list[np.ndarray]]:
    """For each sheet that has some, the middles of its whole, roughly round crowns."""
    by_sheet = []
    for sheet in sheets:
        centre, size = sheet.crowns.centre, sheet.crowns.size
        shape = torch.tensor(sheet.image.shape[1:])
        whole = ((centre - size / 2 > 2) & (centre + size / 2 < shape - 2)).all(1)
        chosen = whole & (size.amin(1) >= least_px) & (size.amax(1) < 1.4 * size.amin(1))
        lows, highs = ((centre + share * size)[chosen].long().tolist() for share in (-0.45, 0.45))
        if lows:
            by_sheet.append([_cut(sheet, *corners) for corners in zip(lows, highs, strict=True)])
    return by_sheet


def ground_cuttings(random: Generator, sheets: Sequence[Sheet], side: int) -> list[np.ndarray]:
    """Up to three squares of each sheet that no crown reaches into."""
    cuttings = []
    for sheet in sheets:
        room = np.subtract(sheet.image.shape[1:], side)
        if room.min() < 0:
            continue
        corners = random.integers(0, room + 1, (40, 2))
        distance = np.abs(corners[:, None] + side / 2 - sheet.crowns.centre.numpy())
        free = (distance > side / 2 + 0.6 * sheet.crowns.size.numpy()).any(2).all(1)
        cuttings += [_cut(sheet, corner, corner + side) for corner in corners[free][:3]]
    return [cutting for cutting in cuttings if np.isfinite(cutting).all()]


def is_unshaded(cutting: np.ndarray) -> bool:
    """Whether a cutting has hardly any shadow, which would betray a tree that has no label."""
    brightness = cutting.mean(2)
    return bool((brightness < 0.7 * np.percentile(brightness, 75)).mean() < 0.08)


@dataclass(frozen=True)
class _Species:
    """What the crowns of one planting share. Without a colour, the cuttings keep theirs."""

    cuttings: list[np.ndarray]
    colour: np.ndarray | None
    contrast: float
    relief: float
    raggedness: float
    squareness: float
    openness: float


def _species(random: Generator, foliage: Sequence[list[list[np.ndarray]]], dull: bool) -> _Species:
    palette = _DULL_FOLIAGE if dull else _FOLIAGE
    source = foliage[random.integers(len(foliage))]
    return _Species(
        source[random.integers(len(source))],
        colour_near(random, palette) if dull or random.random() < 0.8 else None,
        contrast=random.uniform(0.1, 0.38),
        relief=random.uniform(0, 0.6),
        raggedness=random.uniform(0.04, 0.17),
        squareness=random.uniform(0.04, 0.12) if random.random() < 0.2 else 0,
        openness=random.uniform(0, 1) if dull or random.random() < 0.4 else 0,
    )


def _crown(
    random: Generator, species: _Species, diameter_px: float, sun: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One crown's picture and opacity, in a square somewhat larger than it."""
    side = 2 * round(0.65 * diameter_px) + 2
    row, col = (np.mgrid[:side, :side] + 0.5 - side / 2) / (diameter_px / 2)
    bearing = np.arctan2(row, col)
    outline = 1 + species.squareness * np.cos(4 * bearing + random.uniform(0, 2 * np.pi))
    for lobes in range(2, 8):
        amplitude = random.normal(0, 1.3 * species.raggedness / lobes)
        outline = outline + amplitude * np.cos(lobes * bearing + random.uniform(0, 2 * np.pi))
    for lobes in range(5, 12):
        amplitude = random.normal(0, 0.065 * species.openness)
        outline = outline + amplitude * np.cos(lobes * bearing + random.uniform(0, 2 * np.pi))
    boughs = noise(random, side, max(4, diameter_px / 4), 2.2)
    radius = np.hypot(row, col) / np.maximum(outline, 0.4) + 0.5 * species.raggedness * boughs
    opacity = edge((1 - radius) * diameter_px / 2) * (np.hypot(row, col) < 1.28)

    # A large crown takes a large cutting and mirrors it outwards, as enlarging blurs the leaves.
    offered = random.integers(len(species.cuttings), size=1 + int(diameter_px // 25))
    cutting = max((species.cuttings[index] for index in offered), key=len)
    leaves_px = np.clip(1.2 * len(cutting), 0.55 * diameter_px, diameter_px)
    leaves = _resized(np.rot90(cutting, random.integers(4)), 2 * round(0.5 * leaves_px))
    margin = (side - len(leaves)) // 2
    leaves = np.pad(leaves, ((margin, margin), (margin, margin), (0, 0)), mode="reflect")
    if species.colour is not None:
        logs = np.log(leaves)
        logs -= logs[opacity > 0.5].mean(0)
        light = logs.mean(2, keepdims=True)
        texture = light / (light.std() + 0.02) + 0.4 * noise(random, side, 4)[..., None]
        leaves = species.colour * np.exp(species.contrast * texture + 0.6 * (logs - light))
    else:
        leaves = leaves * 0.65
    towards_shadow = sun / (np.hypot(*sun) + 0.3)
    slope = row * towards_shadow[0] + col * towards_shadow[1]
    lighting = species.relief * (0.3 - slope - 0.6 * radius**2 - 0.2 * boughs)
    # An open crown has deep shade between its boughs, and on the side away from the sun.
    gaps = ndimage.gaussian_filter(random.standard_normal((side, side)), 0.6 + diameter_px / 35)
    lighting -= species.openness * np.clip(gaps / gaps.std() + slope, 0, 1.2) * 0.8
    variation = random.normal(0, 0.08) + random.normal(0, 0.03, 3)
    return leaves * np.exp(lighting[..., None] + variation), opacity


def _planting(random: Generator, angle: float) -> np.ndarray:
    """``(T, 3)`` rows, columns and diameters of trees in rows, with gaps."""
    diameter = np.exp(random.uniform(np.log(12), np.log(55)))
    in_row = diameter * random.uniform(0.85, 1.9)
    between_rows = max(in_row * random.uniform(0.87, 1.3), diameter * random.uniform(0.9, 2.2))
    first, second = np.mgrid[-25:26, -25:26].reshape(2, -1)
    along = (first + (second % 2) * random.choice([0, 0.5]) + random.random()) * in_row
    across = (second + random.random()) * between_rows
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    places = np.column_stack([along, across]) @ turn + SIDE_PX / 2
    places += random.normal(0, 0.05 * diameter, places.shape)
    sizes = diameter * np.exp(random.normal(0, random.uniform(0.05, 0.22), len(places)))
    kept = random.random(len(places)) > random.uniform(0, 0.15)
    if random.random() < 0.3:
        kept &= across < random.uniform(-30, 80)
    return np.column_stack([places, sizes])[kept]


def _scattering(random: Generator, count: int) -> np.ndarray:
    """``(T, 3)`` trees of mixed sizes, alone and in groups."""
    typical, trees = np.exp(random.uniform(np.log(20), np.log(60))), np.empty((0, 3))
    for _ in range(count):
        diameter = np.clip(typical * np.exp(random.normal(0, 0.55)), 9, 140)
        place = random.uniform(0, SIDE_PX, 2)
        if len(trees) and random.random() < 0.4:
            neighbour, bearing = trees[random.integers(len(trees))], random.uniform(0, 2 * np.pi)
            distance = random.uniform(0.35, 0.55) * (neighbour[2] + diameter)
            place = neighbour[:2] + distance * np.array([np.cos(bearing), np.sin(bearing)])
        if (np.hypot(*(trees[:, :2] - place).T) > 0.34 * (trees[:, 2] + diameter)).all():
            trees = np.vstack([trees, [*place, diameter]])
    return trees


def _photographed(random: Generator, scene: np.ndarray) -> np.ndarray:
    """Bytes, as a camera's lens, sharpening and compression would leave them."""
    softness = 0.2 + 1.2 * random.random() ** 1.5
    picture = ndimage.gaussian_filter(scene, (softness, softness, 0))
    picture += random.normal(0, random.uniform(0, 0.012), (*picture.shape[:2], 1))
    radius = 1.5 * softness + 0.5
    detail = picture - ndimage.gaussian_filter(picture, (radius, radius, 0))
    picture += random.uniform(0, 1.3) * detail.mean(2, keepdims=True)
    file = io.BytesIO()
    photograph = Image.fromarray((255 * picture).clip(1, 255).astype(np.uint8))
    photograph.save(file, "JPEG", quality=int(random.integers(55, 96)))
    return np.array(Image.open(file))


def _plant(
    random: Generator,
    image: np.ndarray,
    trees: np.ndarray,
    species: Sequence[_Species],
    sun: np.ndarray,
    shade: np.ndarray,
) -> Sheet:
    """Draw trees from the smallest to the largest, each shading what is already there."""
    margin = 200
    image = np.pad(image, ((margin, margin), (margin, margin), (0, 0)))
    owner, areas = np.zeros(image.shape[:2], np.int32), [0]
    shadow = np.zeros(image.shape[:2], np.float32)
    for row, col, diameter in trees[np.argsort(trees[:, 2])]:
        leaves, opacity = _crown(random, species[random.integers(len(species))], diameter, sun)
        offset = np.clip(sun * diameter * random.uniform(0.5, 0.9), -70, 70)
        reach = int(np.abs(offset).max()) + 2
        leaves = np.pad(leaves, ((reach, reach), (reach, reach), (0, 0)))
        opacity = np.pad(opacity, reach)
        top, left = (int(position) + margin - len(opacity) // 2 for position in (row, col))
        window = np.s_[top : top + len(opacity), left : left + len(opacity)]
        falling = ndimage.gaussian_filter(cast(opacity, offset, solid=False), 0.7)
        # Shadows do not add up, and a neighbour's crown stands partly above this one's shadow.
        darkening = (falling - shadow[window]).clip(0) * np.where(owner[window], 0.4, 1)
        paint(image[window], image[window] * shade, darkening)
        shadow[window] = np.maximum(shadow[window], falling) * (1 - opacity)
        paint(image[window], leaves, opacity)
        owner[window][opacity > 0.5] = len(areas)
        areas.append((opacity > 0.5).sum())
    visible = np.bincount(owner.ravel(), minlength=len(areas)) >= _LEAST_VISIBLE * np.array(areas)
    boxes = [
        [[axis.start for axis in box], [axis.stop for axis in box]]
        for number, box in enumerate(ndimage.find_objects(owner), 1)
        if box and visible[number]
    ]
    low, high = (torch.tensor(boxes).reshape(-1, 2, 2).float() - margin).unbind(1)
    inner = np.s_[margin:-margin, margin:-margin]
    return Sheet(
        torch.from_numpy(_photographed(random, image[inner])).permute(2, 0, 1),
        PIXEL_M,
        Crowns((low + high) / 2, high - low, torch.ones(len(low), dtype=torch.bool)),
        canopy=torch.from_numpy(owner[inner] > 0),
    )


def draw_scene(
    random: Generator,
    foliage: Sequence[list[list[np.ndarray]]],
    open_ground: Sequence[np.ndarray],
    town_ground: Sequence[np.ndarray],
) -> Sheet:
    """One scene, from each source's :func:`crown_cuttings` and from :func:`ground_cuttings`."""
    kind = random.choice(list(_KINDS), p=list(_KINDS.values()))
    angle, bearing = random.uniform(0, 2 * np.pi, 2)
    sun = random.uniform(0.1, 1.05) ** 1.5 * np.array([np.cos(bearing), np.sin(bearing)])
    shade = random.uniform(0.12, 0.55) * np.array([1, 1.08, 1.2]) ** random.uniform(0, 2)
    real = town_ground if kind == "town" else open_ground
    is_real = random.random() < 0.3 and len(real) > 0
    if kind == "water":
        image = ground.water(random, SIDE_PX)
    elif is_real:
        image = _resized(real[random.integers(len(real))], SIDE_PX) * random.uniform(0.7, 1)
    else:
        image = ground.field(random, SIDE_PX, angle)
    blocked = np.zeros((SIDE_PX, SIDE_PX), np.float32)
    if kind != "water" and not is_real and random.random() < (0.7 if kind == "town" else 0.25):
        blocked = ground.add_road(random, image, angle, paved=kind == "town")
    if kind == "town" and not is_real:
        blocked = np.maximum(blocked, ground.add_buildings(random, image, angle, sun, shade))

    if kind == "orchard":
        trees = _planting(random, angle)
    else:
        most = {"scattered": 70, "town": 30}.get(kind, 0)
        trees = _scattering(random, random.integers(most + 1))
    trees = trees[(np.abs(trees[:, :2] - SIDE_PX / 2) < SIDE_PX / 2 + 10).all(1)]
    row, col = trees[:, :2].clip(0, SIDE_PX - 1).astype(int).T
    trees = trees[(blocked[row, col] < 0.5) | (random.random(len(trees)) < 0.3 * (kind == "town"))]
    kinds, dull_share = (1, 0.5) if kind == "orchard" else (5, 0.15)
    species = [_species(random, foliage, random.random() < dull_share) for _ in range(kinds)]
    return _plant(random, image, trees, species, sun, shade)
