"""The report of a fitted detector."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from treegpu.detect import Fit
from treegpu.detect.methods.learned.stages import STAGE_STEPS
from treegpu.report import pictures, plots
from treegpu.report.page import Figure, Page, Section, Table, number
from treegpu.report.trees import accuracy_headlines, curve_plot


def fit_page(summary: dict[str, Any], fitted: Fit, maps: Sequence[Figure]) -> Page:
    """Lay out what was chosen, and how well it does on the labels."""
    settings = asdict(fitted.model.settings)
    method = settings["method"]
    chosen = [[key, str(value)] for key, value in settings.items() if not isinstance(value, dict)]
    for group in (method, "tree_mask"):
        chosen += [
            [f"{group}.{key}", str(value)]
            for key, value in settings.get(group, {}).items()
            if value is not None
        ]
    best: dict[str, list[tuple[float, str]]] = {}
    for key, value, score in fitted.trials:
        best.setdefault(key, []).append((score, value))
    tried = [
        [key, str(len(own)), max(own)[1], number(max(own)[0]), number(min(own)[0])]
        for key, own in best.items()
    ]
    note = (
        "These figures come from the labels that the model was tuned on; "
        "score other images with detect and a reference."
    )
    if summary["verifier"]:
        note += f" A classifier screens the candidates; without it F is {fitted.f_unverified:.3f}."
    figures = [curve_plot(fitted.curve)]
    if fitted.model.network:
        note = (
            f"These figures come from {fitted.held_out:,} trees on ground that the network did not "
            "learn from; the threshold was set there. The maps below include the ground it did."
        )
        if len(fitted.trials) > 1:
            note += f" Before training, the built-in weights reached {fitted.trials[0][2]:.3f}."
        figures.append(_loss_plot(fitted.losses))
    tables = [
        Table("Chosen", ["Setting", "Value"], chosen),
        Table("Tried, with F", ["Setting", "Trials", "Best value", "Best", "Worst"], tried),
    ]
    sections = [
        Section("Accuracy", note, figures),
        Section("On some of the images", figures=maps),
        Section("Settings", tables=tables),
    ]
    if fitted.model.templates:
        drawn = (
            pictures.figure(own.name, pictures.stretch(own.values.expand(3, -1, -1).numpy()))
            for own in fitted.model.templates
        )
        sections.insert(
            2, Section("Templates", figures=[replace(own, style="pixelated tiny") for own in drawn])
        )
    headlines = [
        ("Method", summary["detector"]),
        ("Labelled trees", f"{summary['labelled_trees']:,}"),
        *accuracy_headlines(summary),
    ]
    return Page("A fitted tree detector", headlines, sections)


def _loss_plot(losses: Sequence[float]) -> Figure:
    axes = plots.new_axes("Step", "Loss", (4.4, 3.8))
    axes.plot([STAGE_STEPS * (k + 1) for k in range(len(losses))], losses, ".-", color=plots.GREEN)
    return plots.figure("Training", axes, small=True)
