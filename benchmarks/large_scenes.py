"""Time and peak memory of whole commands on scenes of growing size. Takes about ten minutes.

Arguments choose the commands. ``drone`` is the default detector on a forest, and ``trier`` runs
blobs on 28,090 by 36,602 pixels.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import rasterio
from affine import Affine

from benchmarks import crown_speed, naip, shared
from benchmarks.measure import print_table
from benchmarks.water_accuracy import MENDOZA

RUNS = (
    ("detect", (3164, 3164), "method=blobs"), ("detect", (10_004, 10_004), "method=blobs"),
    ("detect", (10_004, 10_004), "learned.network=town", "learned.views=1",
     "outlines=circles"),
    ("trier", (28_090, 36_602), "method=blobs"),
    ("drone", (32_000, 32_000), 0.02), ("drone", (10_000, 10_000), 0.1),
    ("srm", (3164, 3164)), ("srm", (6328, 6328)),
    ("green", (1000, 1000)), ("green", (3164, 3164)), ("green", (6328, 6328)),
    ("et", (7811, 7751)),
)  # fmt: skip


SHOWN_KEYS = ("method=", "learned.network=")


def forest(folder: Path, pixel_m: float) -> Path:
    """A compressed file of 4,000² pixels without overviews, from the plots of ``neon/val``."""
    repeats = round(0.1 / pixel_m)
    image = crown_speed.mosaic(10 // repeats).astype("uint8").repeat(repeats, 1).repeat(repeats, 2)
    place = "EPSG:32611", Affine(pixel_m, 0, 3e5, 0, -pixel_m, 4.1e6)
    options = {"tiled": True, "compress": "deflate", "zlevel": 1}
    path = folder / "forest.tif"
    with rasterio.open(path, "w", "GTiff", 4000, 4000, 3, *place, "uint8", **options) as file:
        file.write(np.maximum(image, 1))
    return path


def repeated(source: Path, shape: tuple[int, int], target: Path) -> Path:
    """A virtual raster that repeats a file until it has ``shape``."""
    with rasterio.open(source) as file:
        (rows, cols), count, kind = (
            file.shape,
            file.count,
            {"uint8": "Byte", "uint16": "UInt16"}[file.dtypes[0]],
        )
        head = f"<SRS>{file.crs}</SRS>"
        head += f"<GeoTransform>{str(file.transform.to_gdal())[1:-1]}</GeoTransform>"
    size = f'xSize="{cols}" ySize="{rows}"'
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{band}">'
        + "".join(
            f"<SimpleSource><SourceFilename>{escape(str(source))}</SourceFilename>"
            f'<SourceBand>{band}</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{left}" yOff="{top}" {size}/></SimpleSource>'
            for top in range(0, shape[0], rows)
            for left in range(0, shape[1], cols)
        )
        + "</VRTRasterBand>"
        for band in range(1, count + 1)
    )
    extent = f'rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"'
    target.write_text(f"<VRTDataset {extent}>{head}{bands}</VRTDataset>")
    return target


def measured(folder: Path, command: str, shape: tuple[int, int], *words: str) -> list[str]:
    """Run a command in a process of its own, from start to finish."""
    start, out = time.perf_counter(), folder / "out"
    arguments = [sys.executable, "-m", "treegpu", command, *words, f"out={out}", "overwrite=true"]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    seconds, summary = time.perf_counter() - start, json.loads((out / "summary.json").read_text())
    stages = summary["seconds"]
    computing = sum(v for k, v in stages.items() if k not in ("read", "write", "report", "total"))
    return [
        f"`{command}`" + "".join(f" `{word}`" for word in words if word.startswith(SHOWN_KEYS)),
        f"{shape[0]:,} × {shape[1]:,}",
        f"{seconds:.0f}",
        f"{computing:.1f}",
        f"{stages['total'] - computing:.1f}",
        f"{usage.ru_maxrss * 1024 / 1e9:.2f}",
    ]


def landsat(folder: Path, shape: tuple[int, int]) -> Path:
    """A folder of Mendoza's bands, repeated up to ``shape`` as tiled and compressed files."""
    source, scene = shared.ROOT / "data/landsat/mendoza", folder / "landsat"
    scene.mkdir()
    shutil.copy(next(source.glob("*MTL.txt")), scene)
    for path in [*source.glob("*_sr_band[24567].tif"), *source.glob("*0_band1?.tif")]:
        with rasterio.open(path) as file:
            values, crs, place = file.read(1).clip(0).astype("u2"), file.crs, file.transform
        values = np.pad(values, np.column_stack([(0, 0), np.subtract(shape, values.shape)]), "wrap")
        options = {"tiled": True, "compress": "deflate", "zlevel": 1}
        with rasterio.open(
            scene / path.name, "w", "GTiff", *shape[::-1], 1, crs, place, "uint16", **options
        ) as file:
            file.write(values, 1)
    return scene


def rows(folder: Path, wanted: list[str]) -> Iterator[list[str]]:
    mosaic = folder / "mosaic.tif"
    place = {"crs": "EPSG:26911", "transform": Affine(0.6, 0, 4e5, 0, -0.6, 3.8e6)}
    with rasterio.open(
        mosaic,
        "w",
        "GTiff",
        2048,
        2048,
        4,
        dtype="uint8",
        photometric="minisblack",
        tiled=True,
        compress="deflate",
        **place,
    ) as file:
        file.write(naip.mosaic().astype("uint8"))
    bands, city = "bands=[red,green,blue,nir]", shared.ROOT / "data/rotterdam"
    for command, shape, *more in [
        own for own in RUNS if own[0] in wanted or (not wanted and own[0] != "trier")
    ]:
        if command == "srm":
            image = repeated(city / "ms.tif", (shape[0] // 4, shape[1] // 4), folder / "ms.vrt")
            pan = repeated(city / "pan.tif", shape, folder / "pan.vrt")
            words = [f"image={image}", f"pan={pan}", f"training={city / 'training.geojson'}"]
        elif command == "et":
            weather = shared.ROOT / "data/landsat/mendoza/INTA.csv"
            words = [f"scene={landsat(folder, shape)}", f"weather={weather}", *MENDOZA]
        elif command == "drone":
            image = repeated(forest(folder, more[0]), shape, folder / "forest.vrt")
            row = measured(folder, "detect", shape, f"image={image}", "bands=[r,g,b]")
            yield [f"{row[0]}, RGB at {more[0]} m", *row[1:]]
            continue
        else:
            words = [f"image={repeated(mosaic, shape, folder / 'naip.vrt')}", bands, *more]
        yield measured(folder, command.replace("trier", "detect"), shape, *words)


def main() -> None:
    shared.require()
    with tempfile.TemporaryDirectory() as folder:
        header = [
            "Command",
            "Output pixels",
            "Seconds",
            "Computing",
            "Files and report",
            "Peak memory, GB",
        ]
        print_table(header, rows(Path(folder), sys.argv[1:]))


if __name__ == "__main__":
    main()
