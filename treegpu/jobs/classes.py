"""The classes of a run: their statistics, and which of them are trees."""

import json
import re
from collections.abc import Sequence

import torch
from torch import Tensor

from treegpu.errors import InputError, suggest, warn
from treegpu.io.classmap import ClassMap, class_name
from treegpu.io.files import check_format, read_text
from treegpu.srm import ClassStatistics, Footprint, separability, storage

_TREE_WORD = re.compile(r"(trees?|crowns?|canopy|forests?|woodlands?|woods|palms?|vines?)\d*")
_NOT_TREE_WORDS = {"no", "non", "not", "shadow", "shadows", "shade"}


def read_statistics(path: str) -> ClassStatistics:
    """Read a ``statistics.json``."""
    text, source = read_text(path, "statistics"), f"statistics={path}"
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source} is not valid JSON at line {error.lineno}; correct it."
        ) from error
    if not isinstance(document, dict):
        raise InputError(f"{source} holds no class statistics; give a run's statistics.json.")
    check_format(document, storage.FORMAT, source)
    try:
        return storage.from_document(document)
    except InputError as error:
        raise InputError(f"in {source}, {error}") from error


def sample_values(
    training: ClassMap, image: Tensor, pan: Tensor | None, footprint: Footprint
) -> tuple[dict[str, Tensor], dict[str, Tensor] | None]:
    """Each class's valid training pixels, and the pan values within those pixels."""
    labels = torch.from_numpy(training.labels) * image.isfinite().all(0)
    classes = list(enumerate(training.names, 1))
    samples = {name: image[:, labels == label] for label, name in classes}
    if pan is None:
        return samples, None
    fine = footprint.spread(labels)
    return samples, {name: pan[fine == label] for label, name in classes}


def warn_of_confusion(statistics: ClassStatistics) -> None:
    """Name the pairs of classes that overlap in their spectra."""
    pairs = separability(statistics).confused_pairs()
    if pairs:
        listed = ", ".join(f"{a} and {b} ({distance:.2f})" for a, b, distance in pairs[:6])
        more = f" and {len(pairs) - 6} more pairs" if len(pairs) > 6 else ""
        warn(
            f"these classes will be confused, by their Jeffries-Matusita distance out of 2: "
            f"{listed}{more}; choose purer samples, or merge them."
        )


def tree_labels(names: Sequence[str], chosen: Sequence[str] | None) -> list[int]:
    """The numbers of the ``chosen`` classes, or else of those whose names speak of trees."""
    names = [class_name(name) for name in names]
    if chosen is not None:
        for name in map(class_name, chosen):
            if name not in names:
                raise InputError(f"tree_classes names no class {name}; {suggest(name, names)}")
        return [names.index(class_name(name)) + 1 for name in chosen]
    words = [set(re.split(r"[\W_]+", name)) for name in names]
    found = [
        label
        for label, own in enumerate(words, 1)
        if any(map(_TREE_WORD.fullmatch, own)) and not own & _NOT_TREE_WORDS
    ]
    if not found:
        warn(
            "no class is named as trees, so no crowns are drawn; "
            f"set tree_classes to one of {', '.join(names)}."
        )
    return found
