"""The error matrix of a class map, and the measures that follow from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from treegpu.errors import InputError, suggest
from treegpu.ops.arrays import Array, as_labels, on_grid


@dataclass(frozen=True, eq=False)
class ErrorMatrix:
    """Pixel counts, with the map's classes in rows and the reference's in columns.

    A measure that has nothing to count, such as the user's accuracy of an unmapped class, is NaN.
    Matrices of several areas add up with ``+``, class by class name.
    """

    names: tuple[str, ...]
    counts: NDArray[np.int64]

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "counts", np.asarray(self.counts, dtype=np.int64))
        if self.counts.shape != 2 * (len(self.names),):
            raise InputError(
                f"counts has shape {self.counts.shape}; give a row and a column for each of "
                f"the {len(self.names)} names."
            )

    @classmethod
    def of(
        cls,
        mapped: Array,
        reference: Array,
        names: Sequence[str],
        reference_names: Sequence[str] | None = None,
    ) -> "ErrorMatrix":
        """Cross-tabulate two maps of one shape, leaving out the pixels where either is 0.

        Args:
            mapped: Classes numbered from 1 in the order of ``names``.
            reference: Likewise, in the order of ``reference_names`` if those are given.
            names: The map's classes.
            reference_names: The reference's classes, which are matched to the map's by name.
        """
        reference_names = names if reference_names is None else reference_names
        mapped = as_labels(mapped).long()
        reference = on_grid(as_labels(reference), "the reference", mapped).long()
        for labels, known in ((mapped, names), (reference, reference_names)):
            if ((labels < 0) | (labels > len(known))).any():
                raise InputError(f"labels are out of range; number classes 1 to {len(known)}.")
        return cls.of_table(
            cross_table(mapped, reference, len(names), len(reference_names)), names, reference_names
        )

    @classmethod
    def of_table(
        cls, table: NDArray[np.int64], names: Sequence[str], reference_names: Sequence[str]
    ) -> "ErrorMatrix":
        """From a :func:`cross_table`, or a sum of them."""
        return _by_name(table[1:, 1:], names, reference_names)

    def merged(self, groups: Mapping[str, Sequence[str]]) -> "ErrorMatrix":
        """Unite classes, in the map and the reference alike: ``{"grey": ["road", "roof"]}``."""
        renamed: dict[str, str] = {}
        for group, members in groups.items():
            for name in members:
                if name not in self.names:
                    raise InputError(f"merge names no class {name}; {suggest(name, self.names)}")
                if renamed.setdefault(name, group) != group:
                    raise InputError(f"merge puts {name} in two groups; keep it in one.")
        names = [renamed.get(name, name) for name in self.names]
        return _by_name(self.counts, names, names)

    def __add__(self, other: "ErrorMatrix") -> "ErrorMatrix":
        names, size = self.names + other.names, len(self.names)
        counts = np.zeros((len(names), len(names)), np.int64)
        counts[:size, :size], counts[size:, size:] = self.counts, other.counts
        return _by_name(counts, names, names)

    @property
    def total(self) -> int:
        """The number of pixels compared."""
        return int(self.counts.sum())

    @property
    def overall(self) -> float:
        """The share of pixels on which map and reference agree."""
        return float(_ratio(self.counts.trace(), self.total))

    @property
    def producers(self) -> NDArray[np.float64]:
        """For each class, the share of its reference pixels that the map has right."""
        return _ratio(self.counts.diagonal(), self.counts.sum(0))

    @property
    def users(self) -> NDArray[np.float64]:
        """For each class, the share of its mapped pixels that the reference confirms."""
        return _ratio(self.counts.diagonal(), self.counts.sum(1))

    @property
    def omission(self) -> NDArray[np.float64]:
        """One minus the producer's accuracy."""
        return 1 - self.producers

    @property
    def commission(self) -> NDArray[np.float64]:
        """One minus the user's accuracy."""
        return 1 - self.users

    @property
    def mean_per_class(self) -> float:
        """The mean producer's accuracy of the classes that the reference holds."""
        return float(np.nanmean(self.producers)) if self.total else math.nan

    @property
    def kappa(self) -> float:
        """Cohen's kappa: the agreement beyond what the two sets of totals give by chance."""
        chance = _ratio(self.counts.sum(0), self.total) @ _ratio(self.counts.sum(1), self.total)
        return float(_ratio(self.overall - chance, 1 - chance))

    def to_dict(self) -> dict[str, Any]:
        """The counts and every measure, as plain numbers and lists."""
        by_class = ("producers", "users", "omission", "commission")
        return {
            **{key: getattr(self, key) for key in ("overall", "kappa", "mean_per_class")},
            "pixels": self.total,
            "classes": list(self.names),
            **{key: getattr(self, key).tolist() for key in by_class},
            "matrix": self.counts.tolist(),
        }


def cross_table(
    mapped: Any, reference: Any, classes: int, reference_classes: int
) -> NDArray[np.int64]:
    """The counts of each pair of labels, with nodata in the first row and column."""
    mapped, rows, cols = as_labels(mapped).long(), classes + 1, reference_classes + 1
    pairs = mapped * cols + as_labels(reference).to(mapped)
    return pairs.flatten().bincount(minlength=rows * cols).reshape(rows, cols).cpu().numpy()


def _by_name(counts: NDArray[np.int64], rows: Sequence[str], cols: Sequence[str]) -> ErrorMatrix:
    """The square matrix in which rows and columns of one name are summed."""
    names = tuple(dict.fromkeys([*rows, *cols]))
    square = np.zeros((len(names), len(names)), np.int64)
    np.add.at(
        square, np.ix_([names.index(n) for n in rows], [names.index(n) for n in cols]), counts
    )
    return ErrorMatrix(names, square)


def _ratio(part: Any, whole: Any) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.divide(part, whole, dtype=np.float64)
