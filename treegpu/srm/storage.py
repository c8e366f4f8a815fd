"""Class statistics as the plain document that ``statistics.json`` holds."""

from typing import Any

import torch

from treegpu.errors import InputError
from treegpu.srm.statistics import ClassStatistics

FORMAT = 1
_FIELDS = ("mean", "cov", "pan_mean", "pan_var")


def to_document(statistics: ClassStatistics) -> dict[str, Any]:
    """Lists and numbers only; the pan entries are None without a pan band."""
    columns = {key: getattr(statistics, key) for key in _FIELDS}
    classes = [
        {"name": name, **{k: None if v is None else v[index].tolist() for k, v in columns.items()}}
        for index, name in enumerate(statistics.names)
    ]
    return {"format": FORMAT, "classes": classes}


def from_document(document: dict[str, Any]) -> ClassStatistics:
    """The inverse of :func:`to_document`. The pan entries may also be absent."""
    classes = document.get("classes")
    if (
        not classes
        or not isinstance(classes, list)
        or not all(isinstance(c, dict) for c in classes)
    ):
        raise InputError("there is no list of classes; give each a name, a mean and a cov.")
    columns: dict[str, Any] = {}
    for key in ("name", *_FIELDS):
        values = [entry.get(key) for entry in classes]
        if key.startswith("pan") and all(value is None for value in values):
            continue
        if None in values:
            raise InputError(f"class {values.index(None) + 1} has no {key}; add it.")
        try:
            columns[key] = values if key == "name" else torch.tensor(values, dtype=torch.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key} is not numbers of one shape in all classes; correct it."
            ) from error
    names = ["".join(filter(str.isprintable, str(name))).strip() for name in columns.pop("name")]
    if "" in names:
        raise InputError(f"class {names.index('') + 1} has an empty name; name it.")
    return ClassStatistics(tuple(names), **columns)
