"""The report of a super-resolution run."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from treegpu.io.classmap import ClassMap, class_colours
from treegpu.report import pictures, plots
from treegpu.report.accuracy import MEASURES, matrix_table
from treegpu.report.page import Figure, Page, Section, Table, number
from treegpu.report.pictures import Picture
from treegpu.report.trees import count_headlines, size_plot
from treegpu.srm.annealing import Trace
from treegpu.srm.separability import CONFUSED_BELOW


def srm_page(
    *,
    name: str,
    summary: dict[str, Any],
    image: Picture,
    sharpened: Picture,
    likeliest: NDArray[np.uint8],
    classes: ClassMap,
    crown_ids: NDArray[np.int64],
    crown_area_m2: NDArray[np.float64],
    trace: Trace,
    probability: NDArray[np.float32],
    features: Section,
) -> Page:
    """Lay out a run's maps and numbers. All rasters are on the fine grid."""
    colours = class_colours(classes.names)
    maps = [
        pictures.figure("Image", image, photo=True),
        pictures.figure("Maximum likelihood", pictures.coloured(likeliest, colours)),
        pictures.figure("Super-resolution", pictures.coloured(classes.labels, colours)),
    ]
    drawn = pictures.outlined(sharpened, crown_ids)
    sections = [
        Section(
            "Classes",
            f"Mapped at {summary['pixel_size_m']:.3g} m, {summary['scale']:g} sub-pixels to the "
            f"side of an image pixel, with lam={summary['lam']:g} "
            f"and lam_pan={summary['lam_pan']:g}.",
            maps,
            list(zip(classes.names, colours, strict=True)),
            [_class_table(summary)],
        ),
        Section("Crowns", figures=[pictures.figure("Crowns on the image", drawn, photo=True)]),
        Section(
            "Uncertainty",
            figures=[
                pictures.figure(
                    "Probability of the mapped class, from 0 (dark) to 1 (light)",
                    pictures.graded(probability),
                    photo=True,
                )
            ],
        ),
        Section(
            "Sizes and convergence",
            figures=[size_plot(2 * np.sqrt(crown_area_m2 / np.pi)), _energy_plot(trace)],
        ),
        Section(
            "Separability",
            f"0 is identical and 2 is fully separable. Expect confusion under {CONFUSED_BELOW}.",
            tables=[
                _pair_table(caption, classes.names, summary["separability"][key])
                for key, caption in (
                    ("jeffries_matusita", "Jeffries-Matusita distance"),
                    ("transformed_divergence", "Transformed divergence"),
                )
            ],
        ),
        features,
    ]
    headlines = count_headlines(summary)
    if "accuracy" in summary:
        ours, theirs = summary["accuracy"], summary["maximum_likelihood_accuracy"]
        headlines += [
            ("Kappa", number(ours["kappa"])),
            ("Kappa of maximum likelihood", number(theirs["kappa"])),
        ]
        rows = [[label, number(ours[key]), number(theirs[key])] for key, label in MEASURES.items()]
        compared = Table(
            "Against the reference", ["", "Super-resolution", "Maximum likelihood"], rows
        )
        sections.insert(2, Section("Accuracy", tables=[compared, matrix_table(ours)]))
    return Page(f"Tree crowns in {name}", headlines, sections)


def _class_table(summary: dict[str, Any]) -> Table:
    rows = [
        [
            own["name"] + " (crowns)" * own["tree"],
            f"{own['area_m2'] / 1e4:,.2f}",
            number(own["area_m2"] / summary["area_m2"] if summary["area_m2"] else None, ".1%"),
            number(own["samples"], ","),
        ]
        for own in summary["classes"]
    ]
    return Table("", ["Class", "Hectares", "Share", "Training pixels"], rows)


def _pair_table(caption: str, names: tuple[str, ...], distances: list[list[float]]) -> Table:
    rows = [
        [name, *(f"{value:.2f}" if b < a else "" for b, value in enumerate(distances[a][:-1]))]
        for a, name in enumerate(names)
    ]
    low = np.tril(np.less(distances, CONFUSED_BELOW), -1)
    marked = frozenset((int(a) - 1, int(b) + 1) for a, b in np.argwhere(low))
    return Table(caption, ["", *names[:-1]], rows[1:], marked)


def _energy_plot(trace: Trace) -> Figure:
    axes = plots.new_axes("Sweep", "Energy a sub-pixel")
    sweeps, passes = np.arange(1, len(trace.energy) + 1), trace.mean_field_passes
    if passes:
        axes.plot(
            sweeps[:passes], trace.energy[:passes], ".-", color=plots.ORANGE, label="Mean field"
        )
    axes.plot(sweeps[passes:], trace.energy[passes:], ".-", color=plots.GREEN, label="Gibbs")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return plots.figure(f"Energy by sweep, ending at {trace.energy[-1]:.4f}", axes)
