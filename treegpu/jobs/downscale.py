"""``treegpu downscale``: a coarse raster on the grid of a finer covariate, by cokriging."""

from dataclasses import replace

import numpy as np

from treegpu.config.commands import Downscale
from treegpu.errors import InputError, warn
from treegpu.io.raster import Raster
from treegpu.io.styles import write_ramp
from treegpu.io.values import Layer
from treegpu.jobs.downscaling import Cokriging, Pair, fit_models, write_fine
from treegpu.jobs.fine_grid import placed_on
from treegpu.jobs.run import Outcome, Run
from treegpu.report import overview
from treegpu.report.downscaling import downscale_page, model_entries
from treegpu.report.values import limits_of

_MAX_BANDS = 16


def run(config: Downscale, job: Run) -> Outcome:
    """Fit a model for each band, and apply it."""
    assert config.image is not None
    assert config.covariate is not None
    with job.stage("read"):
        image = Raster.open(config.image, "image", pixel_size_m=config.pixel_size_m)
        if image.grid.crs is None and image.grid.unit_m is None:
            # Only the ratio of the two pixel sizes matters here.
            image = replace(image, grid=replace(image.grid, unit_m=1))
        if len(image.roles) > _MAX_BANDS:
            raise InputError(
                f"image={config.image} has {len(image.roles)} bands; give up to {_MAX_BANDS}."
            )
        covariate = placed_on(Raster.open(config.covariate, "covariate", bands=config.bands), image)
        pair, layers = Pair.of(image.grid, Layer.single(covariate, "ndvi")), Layer.bands(image)
        for layer in (*layers, pair.fine):
            _check_fill(layer)
    fits = fit_models(pair, layers, config.kriging, job)
    task = Cokriging(pair, layers, [model for _, model in fits], config.kriging.window)
    view = write_fine(task, job.folder / "downscaled.tif", image.roles, job)
    write_ramp(job.folder / "downscaled.tif", "inferno", *limits_of(view.values[0]))
    with job.stage("report"):
        fine_m, known = pair.nested(pair.shared).pixel_size_m[1], np.isfinite(view.values[1])
        summary = {
            "scale": pair.ratio,
            "standard_error": float(np.sqrt(view.values[1][known].mean())) if known.any() else None,
            "models": [model_entries(model, fine_m) for _, model in fits],
        }
        shown = overview.thinned_grid(pair.fine.grid)
        inputs = (
            layers[0].on(shown, "nearest"),
            overview.read_thinned(pair.fine.read, pair.fine.grid),
        )
        page = downscale_page(image.path.name, summary, *inputs, view.values, fits[0], fine_m)
    return Outcome(summary, page)


def _check_fill(layer: Layer) -> None:
    least, low, high = layer.quantiles(0, 0.4, 0.9)
    if (least == 0 or least < -1) and low - least > 10 * (high - low) > 0:
        warn(
            f"{layer.source} holds {least:g} among values near {low:.4g}; if that is fill, tag it "
            "as nodata."
        )
