"""Time and peak memory of whole commands on scenes of growing size. Takes about five minutes.

With ``--trier``, only ``detect`` is run, once, on a scene of 28,090 by 36,602 pixels.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import rasterio
from affine import Affine

from benchmarks import naip, shared
from benchmarks.measure import print_table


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
    print(command, shape, summary["seconds"], file=sys.stderr)
    size = f"{shape[0]:,} × {shape[1]:,}"
    return [
        f"`{command}`",
        size,
        f"{summary['trees']:,}",
        f"{seconds:.0f}",
        f"{usage.ru_maxrss * 1024 / 1e9:.2f}",
    ]


def rows(folder: Path, trier: bool) -> Iterator[list[str]]:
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
    squares = [(3164, 3164), (10_004, 10_004)]
    for shape in [(28_090, 36_602)] if trier else squares:
        image = repeated(mosaic, shape, folder / "naip.vrt")
        yield measured(folder, "detect", shape, f"image={image}", "bands=[red,green,blue,nir]")
    city = shared.ROOT / "data/rotterdam"
    for shape in [] if trier else squares:
        image = repeated(city / "ms.tif", (shape[0] // 4, shape[1] // 4), folder / "ms.vrt")
        pan = repeated(city / "pan.tif", shape, folder / "pan.vrt")
        yield measured(
            folder,
            "srm",
            shape,
            f"image={image}",
            f"pan={pan}",
            f"training={city / 'training.geojson'}",
        )


def main() -> None:
    shared.require()
    with tempfile.TemporaryDirectory() as folder:
        header = ["Command", "Output pixels", "Trees", "Seconds", "Peak memory, GB"]
        print_table(header, rows(Path(folder), "--trier" in sys.argv))


if __name__ == "__main__":
    main()
