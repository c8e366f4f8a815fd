"""Comparing the jobs of a sweep."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Row = dict[str, Any]

# These change the search, or what is done with its result. Any other key changes the energy itself.
_KEEP_THE_ENERGY = (
    "seed", "device", "srm.t0", "srm.t_upd", "srm.solver", "srm.tolerance", "srm.max_sweeps",
    "crowns.", "reference", "merge", "hydra",
)  # fmt: skip


@dataclass(frozen=True)
class Spread:
    """The mean and standard deviation of a measure over the jobs that share some values."""

    values: dict[str, Any]
    mean: float
    std: float
    jobs: int


@dataclass(frozen=True)
class SweepTable:
    """A row a job, with the swept ``keys``, the measures, and an ``error`` that may be empty."""

    keys: list[str]
    rows: list[Row]

    def has(self, measure: str) -> bool:
        return any(_known(row.get(measure)) for row in self.rows)

    @property
    def energy_keys(self) -> list[str]:
        """The columns that two jobs must share for their energies to be comparable."""
        weights = ("srm.lam", "srm.lam_pan")
        keys = [k for k in self.keys if not k.startswith(_KEEP_THE_ENERGY) and k not in weights]
        solved = [row for row in self.rows if not row["error"]]
        return [k for k in ("lam", "lam_pan") if len({r.get(k) for r in solved}) > 1] + keys

    def spread(self, measure: str, by: Sequence[str]) -> list[Spread]:
        """The measure for each combination of the ``by`` columns, in order of appearance."""
        found = []
        for rows in _grouped((r for r in self.rows if _known(r.get(measure))), by):
            values = [row[measure] for row in rows]
            std = statistics.stdev(values) if len(values) > 1 else math.nan
            found.append(
                Spread({k: rows[0][k] for k in by}, statistics.fmean(values), std, len(rows))
            )
        return found

    def best(self) -> tuple[str, list[Spread]]:
        """The deciding measure and the best settings, with seeds as replicates.

        That is the one setting of highest kappa or F or, without a reference, the setting of lowest
        energy among each group of comparable ones.
        """
        settings = [key for key in self.keys if key != "seed"]
        for measure in filter(self.has, ("kappa", "f")):
            return measure, [max(self.spread(measure, settings), key=lambda own: own.mean)]
        lowest: dict[str, Spread] = {}
        for own in self.spread("energy", [*settings, *self.energy_keys]):
            group = repr([own.values[key] for key in self.energy_keys])
            if group not in lowest or own.mean < lowest[group].mean:
                lowest[group] = own
        return "energy", list(lowest.values())


def _known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _grouped(rows: Iterable[Row], by: Sequence[str]) -> list[list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(repr([row[key] for key in by]), []).append(row)
    return list(groups.values())
