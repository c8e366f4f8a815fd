"""Pixel accuracy in a report."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from treegpu.io.classmap import class_colours
from treegpu.report import pictures
from treegpu.report.page import MAX_ROWS, Page, Section, Table, number

# A map, and the names of its labels.
Labelled = tuple[NDArray[np.uint8], tuple[str, ...]]

MEASURES = {
    "overall": "Overall accuracy",
    "kappa": "Kappa",
    "mean_per_class": "Mean per-class accuracy",
}
_VERDICTS = {"right": (70, 130, 200), "wrong": (230, 90, 30)}


def matrix_table(accuracy: dict[str, Any], title: str = "Error matrix") -> Table:
    """An error matrix with the user's and producer's accuracies at its edges."""
    names = accuracy["classes"]
    rows = [
        [name, *(f"{count:,}" for count in counts), number(users)]
        for name, counts, users in zip(names, accuracy["matrix"], accuracy["users"], strict=True)
    ]
    rows.append(["Producer's", *map(number, accuracy["producers"]), ""])
    diagonal = frozenset((k, k + 1) for k in range(len(names)))
    caption = f"{title}, in pixels: the map in rows, the reference in columns"
    return Table(caption, ["", *names, "User's"], rows, diagonal)


def matrix_tables(scores: dict[str, Any]) -> list[Table]:
    """The error matrix, and that of green against grey if there is one."""
    titles = {"accuracy": "Error matrix", "green_against_grey": "Green against grey"}
    return [matrix_table(scores[key], title) for key, title in titles.items() if key in scores]


def class_headlines(scores: dict[str, Any]) -> list[tuple[str, str]]:
    """The measures, if there is a reference."""
    found = [
        (label, number(scores["accuracy"][k]))
        for k, label in MEASURES.items()
        if "accuracy" in scores
    ]
    if "green_against_grey" in scores:
        found.append(("Green against grey", number(scores["green_against_grey"]["overall"])))
    return found


def assess_page(
    name: str,
    scores: dict[str, Any],
    mapped: Labelled,
    truth: Labelled,
    agreement: NDArray[np.uint8],
) -> Page:
    """The report of ``assess`` for a class map."""
    names = list(dict.fromkeys([*mapped[1], *truth[1]]))
    colours = dict(zip(names, class_colours(names), strict=True))
    figures = [
        pictures.figure(caption, pictures.coloured(own[0], [colours[n] for n in own[1]]))
        for caption, own in (("Map", mapped), ("Reference", truth))
    ]
    figures.append(
        pictures.figure("Agreement", pictures.coloured(agreement, list(_VERDICTS.values())))
    )
    sections = [
        Section("Maps", figures=figures, legend=[*colours.items(), *_VERDICTS.items()]),
        Section("Accuracy", tables=matrix_tables(scores)),
    ]
    for own in scores.get("regions", ())[:MAX_ROWS]:
        note = ". ".join(f"{label}: {value}" for label, value in class_headlines(own))
        sections.append(Section(own["name"], f"{note}.", tables=matrix_tables(own)))
    pixels = ("Pixels compared", f"{scores['accuracy']['pixels']:,}")
    return Page(f"Accuracy of {name}", [*class_headlines(scores), pixels], sections)
