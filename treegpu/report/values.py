"""Maps of values in a report, and their agreement with a reference."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from treegpu.report import plots
from treegpu.report.page import Figure, Page, Section, number

Limits = tuple[float, float]


def limits_of(*maps: np.ndarray) -> Limits:
    """A range that leaves out the extreme hundredths."""
    known = np.concatenate([own[np.isfinite(own)] for own in maps])
    low, high = (
        np.percentile(known[:: 1 + len(known) // 200_000], (1, 99)) if len(known) else (0, 1)
    )
    return float(low), float(high if high > low else low + 1)


def map_axes(
    values: np.ndarray, ramp: str, limits: Limits | None = None, shape: Sequence[int] = ()
) -> Axes:
    """A map with its colour bar, in the pixels of a scene of ``shape``."""
    (low, high), (rows, cols) = limits or limits_of(values), shape or values.shape
    axes = plots.new_axes("", "", (5.4, 4.5 * float(np.clip(rows / cols, 0.4, 1.3))))
    colours = colormaps[ramp].with_extremes(bad="#e4e4e4")
    drawn = axes.imshow(
        values, colours, vmin=low, vmax=high, extent=(0, cols, rows, 0), interpolation="nearest"
    )
    axes.set_axis_off()
    axes.figure.colorbar(drawn, shrink=0.85).outline.set_visible(False)
    return axes


def value_map(caption: str, values: np.ndarray, ramp: str, limits: Limits | None = None) -> Figure:
    """A map as a figure."""
    return plots.figure(caption, map_axes(values, ramp, limits), photo=max(values.shape) > 300)


def scatter(x: np.ndarray, y: np.ndarray, labels: tuple[str, str]) -> Axes:
    """A sample of the pixels that have both values."""
    axes, known = plots.new_axes(*labels, (4.4, 3.8)), np.isfinite(x + y)
    step = 1 + known.sum() // 6000
    axes.plot(x[known][::step], y[known][::step], "o", ms=2.5, alpha=0.3, mew=0, color=plots.GREEN)
    return axes


def agreement_page(
    name: str, accuracy: dict[str, float], result: np.ndarray, reference: np.ndarray
) -> Page:
    """The report of ``assess`` for a raster of values."""
    error, limits = result - reference, limits_of(result, reference)
    widest = max(map(abs, limits_of(error)))
    maps = [
        value_map("Result", result, "inferno", limits),
        value_map("Reference", reference, "inferno", limits),
        value_map("Result less reference", error, "RdBu_r", (-widest, widest)),
    ]
    axes = scatter(reference, result, ("Reference", "Result"))
    axes.axline((limits[0], limits[0]), slope=1, color=plots.ORANGE)
    labels = {
        "bias": "Bias",
        "std": "Standard deviation",
        "rmse": "RMSE",
        "correlation": "Correlation",
    }
    headlines = [(label, number(accuracy[key], ".4g")) for key, label in labels.items()]
    return Page(
        f"Accuracy of {name}",
        [*headlines, ("Pixels compared", f"{accuracy['pixels']:,}")],
        [
            Section("Maps", figures=maps),
            Section(
                "Pixel by pixel",
                figures=[plots.figure("With the line of equality", axes, small=True)],
            ),
        ],
    )
