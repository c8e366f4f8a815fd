"""Pixel accuracy in a report."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from treegpu.io.classmap import class_colours
from treegpu.report import pictures
from treegpu.report.page import Page, Section, Table, number

# A map, and the names of its labels.
Labelled = tuple[NDArray[np.uint8], tuple[str, ...]]

MEASURES = {
    "overall": "Overall accuracy",
    "kappa": "Kappa",
    "mean_per_class": "Mean per-class accuracy",
}
_VERDICTS = {"right": (70, 130, 200), "wrong": (230, 90, 30)}


def matrix_table(accuracy: dict[str, Any]) -> Table:
    """An error matrix with the user's and producer's accuracies at its edges."""
    names = accuracy["classes"]
    rows = [
        [name, *(f"{count:,}" for count in counts), number(users)]
        for name, counts, users in zip(names, accuracy["matrix"], accuracy["users"], strict=True)
    ]
    rows.append(["Producer's", *map(number, accuracy["producers"]), ""])
    diagonal = frozenset((k, k + 1) for k in range(len(names)))
    caption = "Error matrix, in pixels: the map in rows, the reference in columns"
    return Table(caption, ["", *names, "User's"], rows, diagonal)


def assess_page(
    name: str,
    accuracy: dict[str, Any],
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
    headlines = [(label, number(accuracy[key])) for key, label in MEASURES.items()]
    return Page(
        f"Accuracy of {name}",
        [*headlines, ("Pixels compared", f"{accuracy['pixels']:,}")],
        [
            Section("Maps", figures=figures, legend=[*colours.items(), *_VERDICTS.items()]),
            Section("Accuracy", tables=[matrix_table(accuracy)]),
        ],
    )
