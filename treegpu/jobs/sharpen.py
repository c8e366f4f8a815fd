"""``treegpu sharpen``: Gram-Schmidt sharpening."""

import numpy as np
import torch
from torch import Tensor

from treegpu import detect
from treegpu.config.commands import Sharpen
from treegpu.errors import InputError
from treegpu.io.geotiff import write_values
from treegpu.io.raster import Raster, resample
from treegpu.jobs.fine_grid import open_pan
from treegpu.jobs.run import Outcome, Run
from treegpu.report import pictures
from treegpu.report.page import Page, Section


def sharpened(image: Raster, pan: Raster, device: torch.device) -> Tensor:
    """The image's bands on pan's grid, with pan's detail."""
    if len(image.indexes) < 2:
        raise InputError(
            f"image={image.path} has one band, which sharpening would replace; leave pan out."
        )
    if pan.grid.pixel_area_m2() > 1.001 * image.grid.pixel_area_m2():
        raise InputError(f"pan={pan.path} is coarser than the image; check the two files.")
    coarse = image.read()
    smooth, sharp = resample(coarse, image.grid, pan.grid, "cubic"), pan.read()[0]
    if np.isfinite(coarse).any() and not np.isfinite(smooth[0] + sharp).any():
        raise InputError(
            f"pan={pan.path} does not overlap the image's data; check that both cover one place."
        )
    return detect.sharpen(*(torch.from_numpy(values).to(device) for values in (smooth, sharp)))


def run(config: Sharpen, job: Run) -> Outcome:
    """Sharpen one image."""
    assert config.image is not None
    assert config.pan is not None
    with job.stage("read"):
        image = Raster.open(
            config.image, "image", bands=config.bands, pixel_size_m=config.pixel_size_m
        )
        if image.grid.crs is None and image.grid.unit_m is None:
            # Only the ratio of the two pixel sizes matters here.
            image = Raster.open(config.image, "image", bands=config.bands, pixel_size_m=1)
        pan = open_pan(config.pan, image)
    with job.stage("solve"):
        values = sharpened(image, pan, job.device).cpu().numpy()
    with job.stage("write"):
        write_values(job.folder / "sharpened.tif", pan.grid, values, image.roles)
    with job.stage("report"):
        shown = pictures.display_bands(image.roles)
        before = resample(image.read()[shown], image.grid, pan.grid, "nearest")
        figures = [
            pictures.figure(caption, pictures.stretch(bands), photo=True)
            for caption, bands in (("Image", before), ("Sharpened", values[shown]))
        ]
    ratio = float(np.sqrt(image.grid.pixel_area_m2() / pan.grid.pixel_area_m2()))
    headlines = [("Bands", str(len(values))), ("Times finer", f"{ratio:.4g}")]
    page = Page(
        f"{image.path.name}, sharpened", headlines, [Section("Before and after", figures=figures)]
    )
    return Outcome({"bands": len(values), "scale": ratio}, page)
