"""Writing GeoTIFFs by window."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning

from treegpu.io.grid import Grid, Window
from treegpu.io.raster import bounded_cache

FORMAT = 1


Writer = Callable[[Window, NDArray[Any]], None]


@contextmanager
def _created(
    path: Path, grid: Grid, count: int, dtype: str, nodata: float, **options: Any
) -> Iterator[Any]:
    with warnings.catch_warnings(), bounded_cache():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", "GTiff", *grid.shape[::-1], count, grid.crs, grid.transform, dtype, nodata,
            tiled=True, bigtiff="if_safer", **options,
        ) as dataset:  # fmt: skip
            dataset.update_tags(TREEGPU_FORMAT=FORMAT)
            yield dataset


@contextmanager
def drafted(
    path: Path, grid: Grid, count: int, dtype: str, nodata: float, **options: Any
) -> Iterator[Any]:
    """Yield an open dataset. A cloud-optimised file cannot be written in parts, so it is copied."""
    draft = path.with_suffix(".draft")
    with _created(draft, grid, count, dtype, nodata) as dataset:
        yield dataset
    with warnings.catch_warnings(), bounded_cache():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        rasterio.shutil.copy(
            draft, path, driver="COG", compress="deflate", level=1, bigtiff="if_safer",
            num_threads=2, **options,
        )  # fmt: skip
    draft.unlink()


@contextmanager
def streamed_stack(path: Path, grid: Grid, names: Sequence[str]) -> Iterator[Writer]:
    """As :func:`streamed_values` in a quarter of the time: Zstandard, and not cloud-optimised."""
    options = {"compress": "zstd", "zstd_level": 1, "predictor": 3, "num_threads": 2}
    with _created(path, grid, len(names), "float32", np.nan, interleave="band", **options) as file:
        file.descriptions = tuple(names)
        yield lambda window, values: file.write(values, window=window.ranges)
        if steps := [step for step in (8, 32) if max(grid.shape) > 256 * step]:
            file.build_overviews(steps, Resampling.nearest)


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
