"""``treegpu sharpen``: Gram-Schmidt sharpening."""

from dataclasses import dataclass

import numpy as np
import torch

from treegpu.config.commands import Sharpen
from treegpu.io.geotiff import streamed_values
from treegpu.io.raster import Raster
from treegpu.jobs.fine_grid import open_pan
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.sources import Data, Source, with_pan
from treegpu.report import overview, pictures
from treegpu.report.page import Figure, Page, Section
from treegpu.tiling.store import Arrays
from treegpu.tiling.windows import Needs, Tile


@dataclass(frozen=True)
class _Sharpening:
    source: Source

    def read(self, tile: Tile) -> Data:
        return self.source.read(tile.core)

    def compute(self, tile: Tile, data: Data, device: torch.device) -> Arrays:
        return {"values": self.source.image(data, device).cpu().numpy()}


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
    source = with_pan(Source(image.path.stem, image), pan, job)
    grid, shown = pan.grid, pictures.display_bands(image.roles)
    view = overview.Overview(grid.shape)

    def sharpen() -> None:
        tiles = job.tiler.cut(grid.shape, Needs(0, 40 * len(image.roles)))
        with streamed_values(job.folder / "sharpened.tif", grid, image.roles) as write:
            for tile, result in job.tiles("Sharpening", _Sharpening(source), tiles):
                with job.stage("write"):
                    write(tile.core, result["values"])
                view.add(
                    tile.core, overview.thinned(result["values"][shown], tile.core, grid.shape)
                )

    job.tiler.shrinking(sharpen)

    def figure(caption: str, bands: np.ndarray) -> Figure:
        return pictures.figure(caption, pictures.stretch(bands), photo=True)

    with job.stage("report"):
        windows = overview.insets(grid.shape)
        sections = (
            [Section("The whole scene", figures=[figure("Sharpened", view.values)])]
            if windows
            else []
        )
        for window in windows or [grid.whole]:
            before = image.read_on(grid.window(window), "nearest")[shown]
            after = source.image(source.read(window), job.device)[shown].cpu().numpy()
            title = (
                f"From row {window.top}, column {window.left}" if windows else "Before and after"
            )
            sections.append(
                Section(title, figures=[figure("Image", before), figure("Sharpened", after)])
            )
    ratio = float(np.sqrt(image.grid.pixel_area_m2() / grid.pixel_area_m2()))
    headlines = [("Bands", str(len(image.roles))), ("Times finer", f"{ratio:.4g}")]
    return Outcome(
        {"bands": len(image.roles), "scale": ratio},
        Page(f"{image.path.name}, sharpened", headlines, sections),
    )
