"""Drawn scenes with a known truth, for the demo, the tests and the benchmarks."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

__all__ = ["BANDS", "CLASSES", "Scene", "degrade", "draw_scene", "draw_vineyard"]

Floats = NDArray[np.float64]

BANDS = ("blue", "green", "red", "nir")
CLASSES = ("tree", "grass", "shadow", "road", "soil")
_TREE, _GRASS, _SHADOW, _ROAD, _SOIL = range(1, 6)
# Sunlit spectra, in the digital numbers of an 11-bit sensor.
_SPECTRA = {
    _TREE: (62, 112, 66, 720),
    _GRASS: (92, 172, 122, 860),
    _ROAD: (255, 270, 280, 310),
    _SOIL: (190, 250, 310, 500),
}
_SKYLIGHT = np.array([0.45, 0.36, 0.3, 0.22])[:, None, None]
# Towards the sun in the south-east: down the rows, along the columns, and up.
_SUN = np.array([0.45, 0.35, 0.82])


@dataclass(frozen=True, eq=False)
class Scene:
    """A drawn scene as a sensor would see it, and its truth.

    Attributes:
        image: ``(4, H, W)`` in the order of ``BANDS``.
        pan: ``(scale H, scale W)``.
        truth: The fine map, with ``CLASSES`` numbered from 1.
        training: ``(H, W)`` classes of a random sample of pure pixels, and 0 elsewhere.
        trees: ``(T, 3)`` row, column and radius of each crown, in sub-pixels from the corner.
        scale: Sub-pixels along a pixel's side.
        pixel_size_m: The side of a sub-pixel.
    """

    image: NDArray[np.float32]
    pan: NDArray[np.float32]
    truth: NDArray[np.uint8]
    training: NDArray[np.uint8]
    trees: Floats
    scale: int
    pixel_size_m: float

    def samples(self) -> tuple[dict[str, NDArray[np.float32]], dict[str, NDArray[np.float32]]]:
        """Image and pan values of the training pixels, for ``srm.estimate_statistics``."""
        fine = self.training.repeat(self.scale, 0).repeat(self.scale, 1)
        present = {name: k for k, name in enumerate(CLASSES, 1) if (self.training == k).any()}
        return (
            {name: self.image[:, self.training == k] for name, k in present.items()},
            {name: self.pan[fine == k] for name, k in present.items()},
        )


def degrade(fine: NDArray[np.floating], scale: int) -> tuple[NDArray[np.float32], ...]:
    """A ``(K, H, W)`` image's block means and its band mean (Tolpekin 2010, equations 1 and 2).

    Rows and columns that do not fill a block are dropped.
    """
    bands, rows, cols = len(fine), fine.shape[1] // scale, fine.shape[2] // scale
    fine = fine[:, : rows * scale, : cols * scale]
    image = fine.reshape(bands, rows, scale, cols, scale).mean((2, 4))
    return image.astype(np.float32), fine.mean(0).astype(np.float32)


def draw_scene(
    shape: tuple[int, int] = (128, 128),
    *,
    scale: int = 4,
    seed: int = 0,
    noise: float = 1.0,
    pixel_size_m: float = 0.5,
) -> Scene:
    """Draw a park: shaded crowns of 3 to 16 m and their shadows, on grass, soil and roads.

    Args:
        shape: Rows and columns of the multispectral image.
        scale: Sub-pixels along a pixel's side.
        seed: Fixes the scene.
        noise: Scales the variation within classes; higher makes them harder to separate.
        pixel_size_m: The side of a sub-pixel.
    """
    rng = np.random.default_rng(seed)
    size = (shape[0] * scale, shape[1] * scale)
    metre = 1 / pixel_size_m

    def texture(length_m: float, bands: int = 1) -> Floats:
        field = ndimage.gaussian_filter(
            rng.normal(size=(bands, *size)), (0, length_m * metre, length_m * metre), mode="wrap"
        )
        return (field - field.mean()) / field.std()

    truth = np.full(size, _GRASS, np.uint8)
    truth[texture(9)[0] > 1.1] = _SOIL
    truth[_roads(size, metre, rng)] = _ROAD
    fine = np.zeros((len(BANDS), *size))
    for label in (_GRASS, _ROAD, _SOIL):
        fine[:, truth == label] = np.array(_SPECTRA[label])[:, None]

    trees = _plant(truth, metre, rng)
    foliage, top, shadow = _grow(trees, size, noise, rng)
    fine = np.where(shadow, fine * _SKYLIGHT, fine)
    fine = np.where(top > 0, foliage * (1 + 0.1 * texture(0.4)), fine)
    truth[shadow] = _SHADOW
    truth[top > 0] = _TREE
    fine *= np.exp(noise * (0.04 * texture(4) + 0.025 * texture(2, 4) + 0.05 * texture(0.2)))
    fine += rng.normal(scale=8 * noise, size=fine.shape)

    image, pan = degrade(fine, scale)
    return Scene(image, pan, truth, _pure_sample(truth, scale, rng), trees, scale, pixel_size_m)


def draw_vineyard(
    shape: tuple[int, int] = (48, 48),
    *,
    azimuth_deg: float = 30,
    spacing_m: float = 5,
    width_m: float = 2,
    scale: int = 12,
    seed: int = 0,
    noise: float = 1.0,
) -> Scene:
    """Draw straight rows of vines on soil, in pixels of 2 m, between a wood and a bare field.

    Those two margins give the pure pixels that the rows are too narrow to hold. ``azimuth_deg``
    is clockwise from the top; the other arguments are those of :func:`draw_scene`.
    """
    rng = np.random.default_rng(seed)
    size, pixel_size_m = (shape[0] * scale, shape[1] * scale), 2 / scale
    down, along = (np.indices(size) + 0.5) * pixel_size_m
    angle = math.radians(azimuth_deg)
    across = along * math.cos(angle) + down * math.sin(angle) + rng.uniform(0, spacing_m)
    truth = np.where(across % spacing_m < width_m, _TREE, _SOIL).astype(np.uint8)
    truth[: 2 * scale], truth[-2 * scale :] = _TREE, _SOIL
    fine = np.where(truth == _TREE, *(np.reshape(_SPECTRA[k], (-1, 1, 1)) for k in (_TREE, _SOIL)))
    grain = ndimage.gaussian_filter(rng.normal(size=fine.shape), (0, scale / 8, scale / 8))
    image, pan = degrade(fine + 60 * noise * grain / grain.std(), scale)
    training = _pure_sample(truth, scale, rng)
    return Scene(image, pan, truth, training, np.empty((0, 3)), scale, pixel_size_m)


def _roads(size: tuple[int, int], metre: float, rng: np.random.Generator) -> NDArray[np.bool_]:
    """A slanted grid of gently winding roads, 8 m wide."""
    rows, cols = np.indices(size) / metre
    angle = rng.uniform(0.15, 0.5)
    along = rows * math.cos(angle) + cols * math.sin(angle)
    across = cols * math.cos(angle) - rows * math.sin(angle)
    first = (along + 5 * np.sin(across / 35) - rng.uniform(15, 40)) % 110 < 8
    return first | ((across - rng.uniform(10, 30)) % 140 < 8)


def _plant(ground: NDArray[np.uint8], metre: float, rng: np.random.Generator) -> Floats:
    """Scatter trees off the roads. Neighbours may overlap a little."""
    attempts = round(ground.size / metre**2 / 130)
    radius = np.clip(rng.lognormal(math.log(3.7), 0.4, attempts), 1.5, 8) * metre
    drawn = np.column_stack([rng.uniform((0, 0), ground.shape, (attempts, 2)), radius])
    kept = np.zeros(attempts, bool)
    for k, (row, col, own) in enumerate(drawn):
        others = drawn[kept]
        room = np.hypot(others[:, 0] - row, others[:, 1] - col) > 0.85 * (others[:, 2] + own)
        kept[k] = ground[int(row), int(col)] != _ROAD and room.all()
    return drawn[kept]


def _grow(
    trees: Floats, size: tuple[int, int], noise: float, rng: np.random.Generator
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The lit foliage, its height, and the shadows on the ground, of lobed domes."""
    foliage, top, shadow = np.zeros((len(BANDS), *size)), np.zeros(size), np.zeros(size, bool)
    for row, col, radius in trees:
        reach = 2.2 * radius
        window = tuple(
            slice(max(0, int(centre - reach)), min(side, int(centre + reach) + 1))
            for centre, side in zip((row, col), size, strict=True)
        )
        offset = (np.mgrid[window] + 0.5 - np.array([row, col])[:, None, None]) / radius
        lobes = rng.uniform(0, 2 * math.pi, 3)
        shadow[window] |= _outline(offset + 1.3 * (_SUN[:2] / _SUN[2])[:, None, None], lobes) < 1
        dome = np.sqrt(np.clip(1 - _outline(offset, lobes) ** 2, 0, 1))
        height = np.where(dome > 0, radius * (1 + dome), 0)
        light = 0.55 + 0.55 * np.clip(np.tensordot(_SUN[:2], offset, 1) + _SUN[2] * dome, 0, 1)
        colour = np.array(_SPECTRA[_TREE]) * np.exp(noise * rng.normal(scale=0.06, size=len(BANDS)))
        seen = height > top[window]
        foliage[:, *window][:, seen] = colour[:, None] * light[seen]
        top[window][seen] = height[seen]
    return foliage, top, shadow


def _outline(offset: Floats, lobes: Floats) -> Floats:
    """Distance from a crown's centre, as a share of its wavy radius in that direction."""
    angle = np.arctan2(*offset)
    waves = sum(np.sin(k * angle + phase) / k for k, phase in zip((2, 5, 7), lobes, strict=True))
    return np.hypot(*offset) / (1 + 0.14 * waves)


def _pure_sample(
    truth: NDArray[np.uint8], scale: int, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Up to 150 pure pixels of each class, or its 25 purest where it has too few."""
    blocks = truth.reshape(len(truth) // scale, scale, -1, scale)
    training = np.zeros(blocks.shape[::2], np.uint8)
    for label in range(1, len(CLASSES) + 1):
        share = (blocks == label).mean((1, 3)).ravel()
        order = rng.permutation(np.flatnonzero(share > 0.5))
        order = order[np.argsort(-share[order], kind="stable")]
        training.flat[order[: np.clip((share == 1).sum(), 25, 150)]] = label
    return training
