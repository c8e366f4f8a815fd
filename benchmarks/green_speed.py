"""Segmentation beside GRASS's ``i.segment``, which needs ``grass`` on the path."""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from affine import Affine
from rasterio.crs import CRS

from benchmarks import naip
from benchmarks.measure import Race, race, timed
from treegpu import green
from treegpu.io.geotiff import write_values
from treegpu.io.grid import Grid

SCALE = 30
# The peer's threshold and least size that give about as many segments as SCALE does.
PEER = ("threshold=0.04", "minsize=25", "memory=2000")


def grass(mapset: Path, *words: str) -> str:
    arguments = ["grass", str(mapset), "--exec", *words]
    return subprocess.run(arguments, check=True, capture_output=True, text=True).stdout


def prepared(folder: Path, image: np.ndarray) -> Path:
    """A GRASS mapset that holds the image as the group ``image``."""
    grid = Grid(image.shape[1:], Affine(1, 0, 5e5, 0, -1, 4e6), CRS.from_epsg(32611))
    write_values(folder.with_suffix(".tif"), grid, image, [""] * len(image))
    subprocess.run(
        ["grass", "-e", "-c", folder.with_suffix(".tif"), folder], check=True, capture_output=True
    )
    grass(folder / "PERMANENT", "r.in.gdal", f"input={folder.with_suffix('.tif')}", "output=image")
    return folder / "PERMANENT"


def races(device: torch.device) -> Iterator[Race]:
    if not shutil.which("grass"):
        print("GRASS is not installed, so segmentation has no peer.", file=sys.stderr)
        return
    image = np.ascontiguousarray(naip.mosaic()[:, :1000, :1000])
    tensor = torch.from_numpy(image).to(device)
    ids = green.segment(tensor, SCALE)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        # The peer has one thread, so each core gets half of the image.
        halves = np.array_split(image, 2, 1)
        mapsets = [prepared(Path(folder, f"half{k}"), own) for k, own in enumerate(halves)]
        idle = timed(lambda: list(pool.map(lambda own: grass(own, "true"), mapsets)), 2)[2]
        start = time.perf_counter()
        list(
            pool.map(
                lambda own: grass(own, "i.segment", "group=image", "output=ids", *PEER), mapsets
            )
        )
        theirs = time.perf_counter() - start - idle
        counts = [len(re.findall(r"\d+", grass(own, "r.stats", "-n", "ids"))) for own in mapsets]
    work = f"Segmentation, 1000², {int(ids.max()):,} segments"
    yield race(
        work, f"GRASS `i.segment`, {sum(counts):,}", theirs, lambda: green.segment(tensor, SCALE)
    )
