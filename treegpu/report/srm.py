"""The report of a super-resolution run."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from treegpu.io.classmap import class_colours
from treegpu.report import pictures, plots
from treegpu.report.accuracy import MEASURES, matrix_table
from treegpu.report.page import Figure, Page, Section, Table, number
from treegpu.report.trees import count_headlines, size_plot
from treegpu.srm.annealing import Trace
from treegpu.srm.separability import CONFUSED_BELOW

LAYERS = ("red", "green", "blue", "pan", "likeliest", "mapped", "probability", "crown")


def srm_page(
    *,
    name: str,
    summary: dict[str, Any],
    layers: NDArray[np.float32],
    insets: dict[str, NDArray[np.float32]],
    crown_area_m2: NDArray[np.float64],
    trace: Trace,
    features: Section,
) -> Page:
    """Lay out a run. ``layers`` holds the scene's ``LAYERS``, thinned if it has insets."""
    names = tuple(own["name"] for own in summary["classes"])
    colours, probability = class_colours(names), layers[LAYERS.index("probability")]

    def maps_of(own: NDArray[np.float32]) -> list[Figure]:
        likeliest, mapped = np.nan_to_num(own[4:6]).astype(np.uint8)
        return [
            pictures.figure("Image", pictures.stretch(own[:3]), photo=True),
            pictures.figure("Maximum likelihood", pictures.coloured(likeliest, colours)),
            pictures.figure("Super-resolution", pictures.coloured(mapped, colours)),
        ]

    def crowns_of(own: NDArray[np.float32]) -> Figure:
        bands = (
            pictures.with_detail(own[:3], own[3], summary["scale"])
            if np.isfinite(own[3]).any()
            else own[:3]
        )
        drawn = pictures.outlined(
            pictures.stretch(bands), np.nan_to_num(own[7]), 800 if insets else 1600
        )
        return pictures.figure("Crowns on the image", drawn, photo=True)

    maps = maps_of(layers)
    details = [
        Section(title, figures=[*maps_of(own)[1:], crowns_of(own)]) for title, own in insets.items()
    ]
    sections = [
        Section(
            "Classes",
            f"Mapped at {summary['pixel_size_m']:.3g} m, {summary['scale']:g} sub-pixels to the "
            f"side of an image pixel, with lam={summary['lam']:g} "
            f"and lam_pan={summary['lam_pan']:g}.",
            maps,
            list(zip(names, colours, strict=True)),
            [_class_table(summary)],
        ),
        *(details or [Section("Crowns", figures=[crowns_of(layers)])]),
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
                _pair_table(caption, names, summary["separability"][key])
                for key, caption in (
                    ("jeffries_matusita", "Jeffries-Matusita distance"),
                    ("transformed_divergence", "Transformed divergence"),
                )
            ],
        ),
        features,
    ]
    headlines = count_headlines(summary)
    if not any(own["tree"] for own in summary["classes"]):
        headlines = [("Trees", "no class is a tree class"), headlines[1]]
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
