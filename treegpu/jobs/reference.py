"""Scoring class maps against a reference file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from treegpu.accuracy import ErrorMatrix
from treegpu.accuracy.matrix import cross_table
from treegpu.config.commands import Groups
from treegpu.errors import InputError, warn
from treegpu.green.names import final_class
from treegpu.green.rules import CLASSES, GREEN
from treegpu.io.classmap import ClassRaster, class_name, is_background, is_code
from treegpu.io.grid import Grid
from treegpu.io.samples import Samples, read_samples
from treegpu.io.vector import is_vector


@dataclass(frozen=True, eq=False)
class Reference:
    """The true classes, and how a map's classes compare with them."""

    truth: Samples | ClassRaster
    names: tuple[str, ...]
    merge: Groups
    path: str

    def table(self, labels: Any, truth: Any) -> NDArray[np.int64]:
        """The counts for a map and for ``truth.on`` its grid. Those of tiles add up."""
        return cross_table(labels, truth, len(self.names), len(self.truth.names))

    def matrix(self, table: NDArray[np.int64]) -> ErrorMatrix:
        """The error matrix of a whole map's counts, over the pixels that both sides have."""
        compared, hidden = table[1:, 1:].sum(), table[0, 1:].sum()
        if not compared:
            raise _no_overlap(self.path)
        if hidden > 0.01 * compared:
            warn(f"{hidden} reference pixels on nodata are not scored.")
        return ErrorMatrix.of_table(table, self.names, self.truth.names).merged(self.merge)

    def scores(self, table: NDArray[np.int64]) -> dict[str, Any]:
        """A summary's entries for a whole map's counts."""
        self.matrix(table)
        return self.part_scores(table)

    def part_scores(self, table: NDArray[np.int64]) -> dict[str, Any]:
        """The accuracy, and for a map of green structure that of green against all else."""
        matrix = ErrorMatrix.of_table(table, self.names, self.truth.names)
        found = {"accuracy": matrix.merged(self.merge).to_dict()}
        if self.names == CLASSES:
            group = {name: own for own, members in self.merge.items() for name in members}
            meaning = {n: final_class(n) or final_class(group.get(n, "")) for n in matrix.names}
            # A class such as shadow is neither.
            known = [k for k, own in enumerate(meaning.values()) if own]
            sides = ["green" if own in GREEN else "grey" for own in meaning.values() if own]
            counts = np.pad(matrix.counts[np.ix_(known, known)], (1, 0))
            found["green_against_grey"] = ErrorMatrix.of_table(counts, sides, sides).to_dict()
        return found

    def agreement(self, labels: NDArray[Any], truth: NDArray[Any]) -> NDArray[np.uint8]:
        """1 where a map is right, 2 where it is wrong, and 0 where nothing is compared."""
        group = {name: own for own, members in self.merge.items() for name in members}
        mapped, true = (
            [group.get(n, n) for n in names] for names in (self.names, self.truth.names)
        )
        return np.pad(np.where(np.equal.outer(mapped, true), 1, 2), (1, 0)).astype("u1")[
            labels, truth
        ]


def _no_overlap(path: str) -> InputError:
    return InputError(
        f"reference={path} does not overlap the map's data; check that both cover the same "
        "place and name the right CRS."
    )


def read_reference(
    path: str,
    grid: Grid,
    names: Sequence[str],
    column: str | None,
    merge: Groups | None,
    elsewhere: Sequence[str] = (),
) -> Reference:
    """Read a reference for a map on ``grid``; ``merge`` may also name those in ``elsewhere``."""
    truth: Samples | ClassRaster
    if is_vector(path):
        truth = read_samples(path, "reference", grid, column)
    else:
        truth = ClassRaster.open(path, "reference")
        if not truth.grid.georeferenced and truth.grid.shape == grid.shape:
            truth = replace(truth, grid=grid)
        if truth.grid.window_over(grid) is None:
            raise _no_overlap(path)

    names = tuple(map(class_name, names))
    groups = {class_name(k): tuple(map(class_name, v)) for k, v in (merge or {}).items()}
    merged = {name for members in groups.values() for name in members}
    if not any(map(is_code, merged)):
        # The order of a vector file's names is chance, so they cannot name a map's codes.
        names = _named(names, truth.names) if isinstance(truth, ClassRaster) else names
        truth = replace(truth, names=_named(truth.names, names))
    if names == CLASSES:
        # The five classes go by many words, so those that merge does not speak of are translated.
        spoken = {*merged, *groups}
        own = (n if n in spoken else final_class(n) or n for n in truth.names)
        truth = replace(truth, names=tuple(own))
        absent = set(elsewhere) - {*names, *truth.names}
        groups = {k: tuple(n for n in members if n not in absent) for k, members in groups.items()}
    if not groups and any(map(is_background, names)):
        # Clusters have no meaning of their own, so all that was not sampled is one class.
        sampled = {name for name in names if not is_background(name)}
        if sampled & set(truth.names):
            groups = {"other": tuple(n for n in (*names, *truth.names) if n not in sampled)}
    # A mistake in merge shows before any long work.
    nothing = np.zeros((len(names) + 1, len(truth.names) + 1), np.int64)
    ErrorMatrix.of_table(nothing, names, truth.names).merged(groups)

    group = {name: own for own, members in groups.items() for name in members}
    mapped = dict.fromkeys(group.get(name, name) for name in names)
    lacking = [n for n in dict.fromkeys(group.get(n, n) for n in truth.names) if n not in mapped]
    remedy = f"pair them with the map's {', '.join(mapped)} through merge={{name:[a,b]}}."
    if len(lacking) == len({group.get(name, name) for name in truth.names}):
        raise InputError(
            f"the map has none of the reference's classes {', '.join(lacking)}; {remedy}"
        )
    if lacking:
        warn(f"the map lacks the reference's {', '.join(lacking)}, which count as wrong; {remedy}")
    return Reference(truth, names, groups, path)


def _named(own: tuple[str, ...], other: tuple[str, ...]) -> tuple[str, ...]:
    """Bare codes take the names that the other side gives to those numbers."""
    if not all(map(is_code, own)) or any(map(is_code, other)):
        return own
    named = tuple(other[int(code) - 1] if 0 < int(code) <= len(other) else code for code in own)
    pairs = ", ".join(
        f"{code} as {name}" for code, name in zip(own, named, strict=True) if code != name
    )
    warn(f"one side has only codes, which were read as {pairs}; if that is wrong, set merge.")
    return named
