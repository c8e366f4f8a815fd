"""Writing cloud-optimised GeoTIFFs."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.errors import NotGeoreferencedWarning

from treegpu.io.grid import Grid

FORMAT = 1


@contextmanager
def created(path: Path, grid: Grid, values: NDArray[Any], **options: Any) -> Iterator[Any]:
    """Write ``(K, H, W)`` values; the block may add metadata to the open dataset."""
    rows, cols = grid.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", driver="COG", height=rows, width=cols, count=len(values),
            dtype=values.dtype, crs=grid.crs, transform=grid.transform,
            compress="deflate", level=3, bigtiff="if_safer", **options,
        ) as dataset:  # fmt: skip
            dataset.write(values)
            dataset.update_tags(TREEGPU_FORMAT=FORMAT)
            yield dataset


def write_values(path: Path, grid: Grid, values: NDArray[Any], names: Sequence[str]) -> None:
    """Write ``(K, H, W)`` float32 bands with their names, and NaN for nodata."""
    values = values.astype(np.float32, copy=False)
    with created(path, grid, values, nodata=np.nan, predictor="yes", resampling="average") as file:
        file.descriptions = tuple(names)
