"""Drawn RGB scenes that the general network takes for trees."""

import numpy as np
import shapely
from scipy import ndimage

RGB = ("red", "green", "blue")
PIXEL_M = 0.16


def grove(seed=0, shape=(200, 260), spacing_px=44):
    """Leafy crowns and their shadows on soil: the image, and each row, column and diameter."""
    rng = np.random.default_rng(seed)
    axes = (slice(spacing_px // 2 + 4, side - spacing_px // 2, spacing_px) for side in shape)
    places = np.mgrid[tuple(axes)].reshape(2, -1).T
    places = places + rng.uniform(-3, 3, places.shape)
    diameters = rng.uniform(24, 32, len(places))

    def texture(grain_px):
        noise = ndimage.gaussian_filter(rng.normal(size=shape), grain_px)
        return noise / noise.std()

    row, col = np.indices(shape) + 0.5
    radius = np.full(shape, np.inf)
    for (top, left), diameter in zip(places, diameters, strict=True):
        radius = np.minimum(radius, np.hypot(row - top, col - left) / (diameter / 2))
    crown = np.clip((1 - radius + 0.04 * texture(2)) * 12, 0, 1)
    soil = np.reshape([175, 145, 110], (3, 1, 1)) * (1 + 0.03 * texture(1) + 0.03 * texture(9))
    soil *= 1 - 0.6 * ndimage.shift(crown, (5, 4), order=0)
    leaves = np.reshape([65, 100, 50], (3, 1, 1)) * np.exp(
        0.2 * texture(1) - 0.3 * radius.clip(0, 1) ** 2
    )
    image = soil + crown * (leaves - soil)
    return image.clip(1, 255).round().astype("f4"), np.column_stack([places, diameters])


def overlap_area(polygons):
    """The area that lies under more than one polygon."""
    return shapely.area(polygons).sum() - shapely.union_all(polygons).area
