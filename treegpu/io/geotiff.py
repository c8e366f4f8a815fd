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


Writer = Callable[[Window, NDArray[Any]], None]


@contextmanager
def drafted(
    path: Path, grid: Grid, count: int, dtype: str, nodata: float, **options: Any
) -> Iterator[Any]:
    """Yield an open dataset. A cloud-optimised file cannot be written in parts, so it is copied."""
    draft, (rows, cols) = path.with_suffix(".draft"), grid.shape
    with warnings.catch_warnings(), bounded_cache():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            draft, "w", driver="GTiff", height=rows, width=cols, count=count, dtype=dtype,
            crs=grid.crs, transform=grid.transform, nodata=nodata, tiled=True, bigtiff="yes",
        ) as dataset:  # fmt: skip
            dataset.update_tags(TREEGPU_FORMAT=FORMAT)
            yield dataset
        rasterio.shutil.copy(
            draft, path, driver="COG", compress="deflate", level=1, bigtiff="if_safer",
            num_threads=2, **options,
        )  # fmt: skip
    draft.unlink()


@contextmanager
def streamed_values(path: Path, grid: Grid, names: Sequence[str]) -> Iterator[Writer]:
    """Yield a writer of ``(K, rows, cols)`` windows of named float32 bands, with NaN for nodata."""
    with drafted(
        path, grid, len(names), "float32", np.nan, predictor="yes", resampling="average"
    ) as file:
        file.descriptions = tuple(names)
        yield lambda window, values: file.write(values, window=window.ranges)


def write_values(path: Path, grid: Grid, values: NDArray[Any], names: Sequence[str]) -> None:
    """Write such bands in one piece."""
    with streamed_values(path, grid, names) as write:
        write(grid.whole, values)
