"""Sensible heat at a tower, Mendoza's fields, and downscaling against ASTER. Takes a minute."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from skimage.transform import rescale

from benchmarks import shared, water_cases
from benchmarks.measure import print_table
from treegpu import water
from treegpu.config.commands import COMMANDS
from treegpu.config.compose import compose_one
from treegpu.io.geotiff import write_values
from treegpu.io.raster import Raster, resample
from treegpu.jobs.run import execute

MENDOZA = ("station.utc_offset_h=-3", "station.elevation_m=927", "station.height_m=2")


def command(name: str, out: Path, *words: str) -> dict:
    return execute(compose_one(COMMANDS[name], [*words, f"out={out}"]), quiet=True)


def against_aster(scene: int, folder: Path) -> dict[str, dict]:
    """Each method's agreement, without the three pixels of ASTER's edge that hold some fill."""
    image, covariate, truth = (
        shared.ROOT / f"data/modis-aster/{scene}_{name}.tif"
        for name in ("modis_lst_1km", "modis_ndvi_250m", "aster_250m")
    )
    command("downscale", folder / "cokriging", f"image={image}", f"covariate={covariate}")
    coarse, fine = Raster.open(image, "image"), Raster.open(covariate, "covariate")
    values, index = coarse.read(), fine.read_on(coarse.grid, "average")
    known = np.isfinite(values + index)
    slope = np.polyfit(index[known], values[known], 1)[0]
    peers = {
        "cubic": coarse.read_on(fine.grid, "cubic"),
        "regression": slope * fine.read()
        + resample(values - slope * index, coarse.grid, fine.grid, "cubic"),
    }
    for name, own in peers.items():
        (folder / name).mkdir()
        write_values(folder / name / "downscaled.tif", fine.grid, own.astype("f4"), [name])
    keys = f"reference={truth}", "reference_scale=0.1", "valid_range=[200,400]", "edge_px=3"
    return {
        name: command("assess", folder / f"{name}-score", f"result={folder / name}", *keys)[
            "accuracy"
        ]
        for name in ("cokriging", *peers)
    }


def aster_rows() -> Iterator[list[object]]:
    for scene in (44, 86, 163):
        with tempfile.TemporaryDirectory() as folder:
            own = against_aster(scene, Path(folder))
        yield [scene, *(f"{v['std']:.2f}" for v in own.values()), f"{own['cokriging']['rmse']:.2f}"]


def mendoza(out: Path) -> tuple[float, float, float]:
    """Mean ET where NDVI is over 0.75 and under 0.2, and the reference ET."""
    scene = shared.ROOT / "data/landsat/mendoza"
    summary = command("et", out, f"scene={scene}", f"weather={scene / 'INTA.csv'}", *MENDOZA)
    with rasterio.open(out / "et.tif") as first, rasterio.open(out / "surface.tif") as second:
        et, ndvi = first.read(1), second.read(2)
    return np.nanmean(et[ndvi > 0.75]), np.nanmean(et[ndvi < 0.2]), summary["reference_et_mm"]


def simulated(seed: int) -> list[float]:
    """The errors of cokriging, cubic interpolation and regression, and cokriging's stated one."""
    truth, covariate = water_cases.simulated(seed, (192, 224))
    coarse, means = water_cases.block_means(np.stack([truth, covariate]), 4)
    found, slope = (
        water.downscale(coarse, covariate),
        np.polyfit(means.ravel(), coarse.ravel(), 1)[0],
    )
    cubic, rest = (
        rescale(own, 4, order=3, mode="edge") for own in (coarse, coarse - slope * means)
    )
    errors = (found.values.numpy() - truth, cubic - truth, rest + slope * covariate - truth)
    return [*(np.sqrt(np.mean(own**2)) for own in errors), float(found.variance.mean().sqrt())]


def main() -> None:
    shared.require()
    error = np.subtract(*water_cases.tower())
    print(
        f"Tower, {len(error)} hours: RMSE {np.sqrt(np.mean(error**2)):.1f}, bias "
        f"{error.mean():.1f} W/m²."
    )
    with tempfile.TemporaryDirectory() as folder:
        print(
            "Mendoza: lush {:.2f}, bare {:.2f}, reference {:.2f} mm.".format(*mendoza(Path(folder)))
        )
    errors = np.mean([simulated(seed) for seed in range(8)], 0)
    print(
        "Simulated: cokriging {:.3f}, cubic {:.3f}, regression {:.3f}; stated {:.3f}.\n".format(
            *errors
        )
    )
    print_table(["Scene", "Cokriging", "Cubic", "Regression", "Cokriging's RMSE"], aster_rows())


if __name__ == "__main__":
    main()
