"""Downscaling in a report: its maps, and the variograms with their fits."""

from typing import Any

import numpy as np

from treegpu.report import plots
from treegpu.report.page import Page, Section, Table, number
from treegpu.report.values import limits_of, value_map
from treegpu.water import Coregionalisation
from treegpu.water.variograms import Variograms

_DIRECTIONS = ("Along rows", "Falling diagonal", "Along columns", "Rising diagonal")
_COLUMNS = {
    "range_m": "Range (m)", "minor_range_m": "Across (m)", "angle_deg": "Angle from rows",
    "image_sill": "Image's sill", "cross_sill": "Cross sill", "covariate_sill": "Covariate's sill",
}  # fmt: skip


def model_entries(model: Coregionalisation, pixel_m: float) -> list[dict[str, float]]:
    """The structures as a summary gives them."""
    rows = (
        (own.range_px * pixel_m, own.minor_px * pixel_m, own.angle_deg, *own.sills)
        for own in model.structures
    )
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def variogram_section(
    observed: Variograms, model: Coregionalisation, pixel_m: float, name: str = "the image"
) -> Section:
    """Observed semivariances as points, and the model averaged over the same pixels as lines."""
    figures = []
    for caption, fine, k in (
        (f"Of {name}", False, 0),
        ("Cross-variogram", False, 1),
        ("Of the covariate", True, -1),
    ):
        axes, lags = plots.new_axes("Distance (m)", "Semivariance", (4.4, 3.6)), observed.lags(fine)
        fitted = model.variograms(lags, 1 if fine else observed.ratio)[k]
        for label, away, seen, line in zip(
            _DIRECTIONS,
            np.linalg.norm(lags, axis=2) * pixel_m,
            observed.values(fine)[k],
            fitted,
            strict=True,
        ):
            (drawn,) = axes.plot(away, line, lw=1.2, label=label)
            axes.plot(away, seen, "o", ms=4, color=drawn.get_color())
        axes.set_xlim(left=0)
        axes.legend(frameon=False, fontsize=8)
        figures.append(plots.figure(caption, axes, small=True))
    rows = [
        [f"Exponential {k}", *(f"{v:.4g}" for v in own.values())]
        for k, own in enumerate(model_entries(model, pixel_m), 1)
    ]
    note = "Points are observed. Lines are the point model, averaged over the same pixels."
    return Section(
        "Variograms",
        note,
        figures,
        tables=[Table("At point support", ["", *_COLUMNS.values()], rows)],
    )


def downscale_page(
    name: str,
    summary: dict[str, Any],
    image: np.ndarray,
    covariate: np.ndarray,
    result: np.ndarray,
    fit: tuple[Variograms, Coregionalisation],
    pixel_m: float,
) -> Page:
    """The report of ``downscale``, on its first band; ``result`` is the values and the variance."""
    limits = limits_of(result[0])
    maps = [
        value_map("Image", image, "inferno", limits),
        value_map("Downscaled", result[0], "inferno", limits),
    ]
    more = [
        value_map("Covariate", covariate, "YlGn"),
        value_map("Standard error", np.sqrt(result[1]), "Blues"),
    ]
    headlines = [
        ("Times finer", str(summary["scale"])),
        ("Standard error", number(summary["standard_error"], ".3g")),
    ]
    sections = [
        Section("Before and after", figures=maps),
        Section("Covariate and error", figures=more),
        variogram_section(*fit, pixel_m),
    ]
    return Page(f"{name}, downscaled", headlines, sections)
