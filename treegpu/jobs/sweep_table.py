"""From the jobs' summaries to the rows of ``sweep.csv``."""

from collections.abc import Sequence
from typing import Any

from treegpu.accuracy.sweeps import Row, SweepTable

_COLUMNS = (
    "lam",
    "lam_pan",
    "energy",
    "sweeps",
    "kappa",
    "overall",
    "mean_per_class",
    "precision",
    "recall",
    "f",
    "trees",
    "green_share",
    "canopy_share",
    "rmse",
    "mean_et_mm",
    "seconds",
)


def row_of(summary: dict[str, Any]) -> Row:
    """A finished job's measures and warnings."""
    flat = {
        **summary,
        **summary.get("accuracy", {}),
        "seconds": summary.get("seconds", {}).get("solve"),
    }
    return {key: flat[key] for key in (*_COLUMNS, "warnings") if flat.get(key) is not None}


def tabulate(swept: Sequence[dict[str, Any]], rows: Sequence[Row]) -> SweepTable:
    """Give every row the same columns."""
    columns = [key for key in _COLUMNS if any(key in row for row in rows)]
    full = [
        {"job": number, **values, **{k: row.get(k) for k in columns}, "error": row.get("error", "")}
        for number, (values, row) in enumerate(zip(swept, rows, strict=True))
    ]
    return SweepTable(list(swept[0]), full)
