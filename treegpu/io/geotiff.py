"""Writing cloud-optimised GeoTIFFs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.errors import NotGeoreferencedWarning

from treegpu.io.grid import Grid, Window
from treegpu.io.raster import bounded_cache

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


@contextmanager
def streamed_values(
    path: Path, grid: Grid, names: Sequence[str]
) -> Iterator[Callable[[Window, NDArray[Any]], None]]:
    """Yield a writer of ``(K, rows, cols)`` windows of named float32 bands, with NaN for nodata.

    A cloud-optimised file cannot be written in parts, so they go to a draft that is then copied.
    """
    draft, (rows, cols) = path.with_suffix(".draft"), grid.shape
    with warnings.catch_warnings(), bounded_cache():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            draft, "w", driver="GTiff", height=rows, width=cols, count=len(names), dtype="float32",
            crs=grid.crs, transform=grid.transform, nodata=np.nan, tiled=True, bigtiff="yes",
        ) as dataset:  # fmt: skip
            dataset.descriptions = tuple(names)
            dataset.update_tags(TREEGPU_FORMAT=FORMAT)
            yield lambda window, values: dataset.write(values, window=window.ranges)
        rasterio.shutil.copy(
            draft, path, driver="COG", compress="deflate", level=1, predictor="yes",
            resampling="average", bigtiff="if_safer", num_threads="all_cpus",
        )  # fmt: skip
    draft.unlink()


def write_values(path: Path, grid: Grid, values: NDArray[Any], names: Sequence[str]) -> None:
    """Write such bands in one piece."""
    with streamed_values(path, grid, names) as write:
        write(grid.whole, values)
