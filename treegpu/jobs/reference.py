"""Scoring class maps against a reference file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from treegpu.accuracy import ErrorMatrix
from treegpu.config.commands import Groups
from treegpu.errors import InputError, warn
from treegpu.io.classmap import ClassMap, class_name, is_background, is_code, read_class_map
from treegpu.io.grid import Grid
from treegpu.io.samples import read_samples
from treegpu.io.vector import is_vector


@dataclass(frozen=True, eq=False)
class Reference:
    """True classes on a map's grid, and how the map's classes compare with them."""

    truth: ClassMap
    names: tuple[str, ...]
    merge: Groups

    def score(self, labels: Tensor) -> ErrorMatrix:
        """The error matrix of a map, over the pixels that both have."""
        truth = torch.from_numpy(self.truth.labels)
        return ErrorMatrix.of(labels, truth, self.names, self.truth.names).merged(self.merge)

    def agreement(self, labels: Tensor) -> Tensor:
        """1 where a map is right, 2 where it is wrong, and 0 where nothing is compared."""
        group = {name: own for own, members in self.merge.items() for name in members}
        mapped, true = (
            [group.get(n, n) for n in names] for names in (self.names, self.truth.names)
        )
        table = torch.zeros(len(mapped) + 1, len(true) + 1, dtype=torch.uint8)
        table[1:, 1:] = torch.tensor([[1 if a == b else 2 for b in true] for a in mapped])
        return table[labels.cpu().long(), torch.from_numpy(self.truth.labels).long()]


def read_reference(
    path: str,
    grid: Grid,
    names: Sequence[str],
    valid: Tensor,
    column: str | None,
    merge: Groups | None,
) -> Reference:
    """Read a reference for a map on ``grid`` with these classes and ``valid`` pixels."""
    if is_vector(path):
        truth = read_samples(path, "reference", grid, column).burn(grid)
    else:
        truth = read_class_map(path, "reference")
        if not truth.grid.georeferenced and truth.grid.shape == grid.shape:
            truth = replace(truth, grid=grid)
        truth = truth.on(grid)
    labelled = torch.from_numpy(truth.labels) > 0
    compared = labelled & valid.cpu()
    if not compared.any():
        raise InputError(
            f"reference={path} does not overlap the map's data; check that both cover the same "
            "place and name the right CRS."
        )
    if compared.sum() < 0.99 * labelled.sum():
        warn(f"{int((labelled & ~compared).sum())} reference pixels on nodata are not scored.")

    names = tuple(map(class_name, names))
    groups = {class_name(k): tuple(map(class_name, v)) for k, v in (merge or {}).items()}
    merged = {name for members in groups.values() for name in members}
    if not any(map(is_code, merged)):
        names, own = _named(names, truth.names), _named(truth.names, names)
        truth = replace(truth, names=own)
    if not groups and any(map(is_background, names)):
        # Clusters have no meaning of their own, so all that was not sampled is one class.
        sampled = {name for name in names if not is_background(name)}
        if sampled & set(truth.names):
            groups = {"other": tuple(n for n in (*names, *truth.names) if n not in sampled)}
    reference = Reference(truth, names, groups)
    reference.score(torch.zeros(grid.shape))  # A mistake in merge shows before any long work.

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
    return reference


def _named(own: tuple[str, ...], other: tuple[str, ...]) -> tuple[str, ...]:
    """Bare codes take the names that the other side gives to those numbers."""
    if not all(map(is_code, own)) or any(map(is_code, other)):
        return own
    return tuple(other[int(code) - 1] if 0 < int(code) <= len(other) else code for code in own)
