"""A first look at a scene, through a few windows spread over it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice, product

from torch import Tensor

# Windows are tried on a lattice of at most this many a side.
_LATTICE = 5
_LEAST_VALID_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Sample:
    """A ``(K, H, W)`` window of the image ``name``, with NaN for nodata."""

    name: str
    image: Tensor
    pixel_m: tuple[float, float]


@dataclass(frozen=True)
class Scene:
    """What a detector may know of its images before it runs.

    Attributes:
        bands: The roles of the bands that all the images have, in the samples' order.
        pixel_m: The side of the finest pixel.
        sample: Given a side in metres and a count, reads up to so many windows. It is None for a
            tile, which must not decide for its scene.
    """

    bands: tuple[str, ...]
    pixel_m: float
    sample: Callable[[float, int], list[Sample]] | None = None


def spread_windows(
    shape: tuple[int, int], pixel_m: tuple[float, float], side_m: float
) -> list[tuple[slice, slice]]:
    """Windows that do not overlap, in an order in which the first few already lie apart."""
    spans = []
    for length, step_m in zip(shape, pixel_m, strict=True):
        side = max(1, min(length, round(side_m / step_m)))
        count = min(_LATTICE, length // side)
        starts = [int((index + 0.5) * length / count - side / 2) for index in range(count)]
        spans.append([slice(start, start + side) for start in starts])
    windows = list(product(spans[0], spans[1]))
    # Seven shares no factor with the lattice's size, so these steps visit every window.
    return [
        windows[(len(windows) // 2 + 7 * index) % len(windows)] for index in range(len(windows))
    ]


def first_with_data(samples: Iterable[Sample], count: int) -> list[Sample]:
    """The first ``count`` samples that are not mostly nodata."""

    def has_data(sample: Sample) -> bool:
        valid = sample.image.isfinite().all(0)
        return float(valid.sum()) >= _LEAST_VALID_SHARE * valid.numel()

    return list(islice(filter(has_data, samples), count))


def spread_over(images: int, count: int) -> tuple[range, int]:
    """Which of so many images to take ``count`` windows from, and how many from each."""
    chosen = range(0, images, math.ceil(images / count))
    return chosen, max(1, count // len(chosen))


def scene_of(images: list[tuple[Tensor, tuple[float, float]]], bands: tuple[str, ...]) -> Scene:
    """The scene of ``(K, H, W)`` images in memory, each with its pixel's height and width."""

    def sample(side_m: float, count: int) -> list[Sample]:
        chosen, each = spread_over(len(images), count)
        samples = []
        for index in chosen:
            image, pixel_m = images[index]
            windows = spread_windows((image.shape[1], image.shape[2]), pixel_m, side_m)
            cut = (Sample(str(index), image[:, rows, cols], pixel_m) for rows, cols in windows)
            samples += first_with_data(cut, each)
        return samples

    return Scene(bands, min(math.sqrt(math.prod(pixel_m)) for _, pixel_m in images), sample)
