"""Multiresolution segmentation (Baatz and Schäpe 2000), as rounds of mutually best merges.

With ``n`` a segment's pixels, ``l`` its perimeter and ``b`` that of its bounding box,

    h = (1 - shape) Σ weight n std + shape (compactness l √n + (1 - compactness) n l / b)

and a merge costs the rise in ``h``. In a round, every two neighbours that are each other's
cheapest merge at once, if that costs less than ``scale²``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.green.adjacency import crossings, distinct
from treegpu.ops.arrays import Array, as_float, as_labels, on_grid
from treegpu.ops.components import label_regions, region_sums, roots
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.random import derive

# The rows of a table of segments. The box is held as (-top, -left, bottom, right), so that a
# union is a maximum. Each band's mean follows, and then each band's sum of squared deviations.
_N, _PERIMETER, _H, _BOX, _BANDS = 0, 1, 2, slice(3, 7), 7
_NEVER = 2**63 - 1
_TAG_BITS = 26


@dataclass(frozen=True)
class _Criterion:
    limit: float
    shape: float
    compactness: float

    def fill_h(self, table: Tensor) -> None:
        """The bands' weights are already in their values."""
        n, length = table[_N], table[_PERIMETER]
        root, squares = n.sqrt(), table[_BANDS + (len(table) - _BANDS) // 2 :]
        h = squares.sqrt().sum(0).add_(length, alpha=self.shape * self.compactness).mul_(root)
        smoothness = self.shape * (1 - self.compactness) / 2
        torch.addcdiv(h, n * length, table[_BOX].sum(0), value=smoothness, out=table[_H])

    def union(self, table: Tensor, first: Tensor, second: Tensor, length: Tensor) -> Tensor:
        """The columns of merged pairs, with the merge's cost in one more row."""
        rows, depth = len(table), (len(table) - _BANDS) // 2
        result = table.new_empty(rows + 1, len(first))
        own = torch.gather(table, 1, first.expand(rows, -1), out=result[:rows])
        other = table.gather(1, second.expand(rows, -1))
        means, squares = slice(_BANDS, _BANDS + depth), slice(_BANDS + depth, None)
        gap, before = other[means].sub_(own[means]), own[_H] + other[_H]
        share = other[_N] / (own[_N] + other[_N])
        own[means].addcmul_(gap, share)
        own[squares].add_(other[squares]).addcmul_(gap.square_(), share.mul_(own[_N]))
        own[_N].add_(other[_N])
        own[_PERIMETER].add_(other[_PERIMETER]).sub_(length, alpha=2)
        own[_BOX].clamp_(min=other[_BOX])
        self.fill_h(own)
        torch.sub(own[_H], before, out=result[rows])
        return result

    def keys(
        self, table: Tensor, first: Tensor, second: Tensor, length: Tensor, tag: Tensor
    ) -> Tensor:
        """Integers in the order of cost, then of merged size, then of the edges' random tags.

        Small pairs go first among equals: else a flat area's largest segment would take in its
        neighbours one a round.
        """
        keys = torch.empty_like(first)
        for own in chunks(len(first), chunk_numbers(table.device) // 16):
            merged = self.union(table, first[own], second[own], length[own])
            bits, size = (merged[row].float().view(torch.int32) for row in (-1, _N))
            rest = (size >> 23).sub_(127).bitwise_left_shift_(_TAG_BITS).bitwise_or_(tag[own])
            ordered = (bits >> 31).bitwise_and_(2**31 - 1).bitwise_xor_(bits).long()
            torch.add(rest, ordered, alpha=2**32, out=keys[own])
            keys[own].masked_fill_(~(merged[-1] < self.limit), _NEVER)
        return keys


def _table(values: Tensor, ids: Tensor, count: int, criterion: _Criterion) -> Tensor:
    """The table of the segments in ``ids``, but for the perimeters' shared parts."""
    pixel = ids.flatten().nonzero()[:, 0]
    values, segment = values.flatten(1).index_select(1, pixel), ids.take(pixel) - 1
    row = (pixel // ids.shape[1]).to(values.dtype)
    col = (pixel % ids.shape[1]).to(values.dtype)
    box = torch.stack([-row, -col, row + 1, col + 1])
    table = values.new_zeros(_BANDS + 2 * len(values), count)
    means, squares = table[_BANDS : _BANDS + len(values)], table[_BANDS + len(values) :]
    if count == len(pixel):
        table[_N], table[_PERIMETER], table[_BOX], means[:] = 1, 4, box, values
    else:
        table[_N] = segment.bincount(minlength=count)
        table[_BOX].scatter_reduce_(1, segment.expand(4, -1), box, "amax", include_self=False)
        means[:] = region_sums(segment, values, count) / table[_N]
        gaps = values.sub_(means.gather(1, segment.expand_as(values)))
        squares[:] = region_sums(segment, gaps.square_(), count)
        table[_PERIMETER] = perimeters(ids, count)
    criterion.fill_h(table)
    return table


def perimeters(ids: Tensor, count: int) -> Tensor:
    """``(count,)`` pixel sides around each segment, along nodata and the image's edge too."""
    sides = torch.full_like(ids, 4, dtype=torch.int32)
    sides[1:].sub_((ids[1:] == ids[:-1]).int(), alpha=2)
    sides[:, 1:].sub_((ids[:, 1:] == ids[:, :-1]).int(), alpha=2)
    return region_sums(ids.flatten(), sides.flatten(), count + 1)[1:]


def _tags(side: Tensor, cols: int, origin: tuple[int, int]) -> Tensor:
    """A random number for each pixel side, which goes by its place in the scene."""
    rows = int(side[-1]) // (2 * cols) + 1 if len(side) else 0
    down = derive(torch.arange(rows, device=side.device) + origin[0], 0).int()
    across = derive(torch.arange(2 * cols, device=side.device) + 2 * origin[1], 1).int()
    mixed = (down[:, None] ^ across).mul_(0x2C1B3C6D)
    return mixed.take(side).bitwise_right_shift_(32 - _TAG_BITS).bitwise_and_(2**_TAG_BITS - 1)


def _joined(
    first: Tensor, second: Tensor, length: Tensor, tag: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Edges between the same two segments as one."""
    first, second, group = distinct(first, second, count)
    lowest = tag.new_full(first.shape, 2**_TAG_BITS).scatter_reduce_(0, group, tag, "amin")
    return first, second, length.new_zeros(first.shape).scatter_add_(0, group, length), lowest


def _mutual(first: Tensor, second: Tensor, keys: Tensor, count: int) -> Tensor:
    """The edges that are the best of both their ends, no two of them with an end in common."""
    best = keys.new_full((count,), _NEVER - 1)
    best.scatter_reduce_(0, first, keys, "amin").scatter_reduce_(0, second, keys, "amin")
    chosen = (torch.minimum(best.take(first), best.take(second)) == keys).nonzero()[:, 0]
    # Two edges of a segment can draw the same tag.
    ends = torch.cat([first.take(chosen), second.take(chosen)])
    twice = chosen.repeat(2)
    best.scatter_reduce_(0, ends, twice, "amin", include_self=False)
    return chosen[(best.take(ends) == twice).view(2, -1).all(0)]


def merge(table: Tensor, edges: Sequence[Tensor], criterion: _Criterion) -> tuple[Tensor, int]:
    """Each segment's number from 0 when no more can merge, and the rounds that it took.

    The lists shrink from round to round, so their lengths are read back from the device.
    """
    first, second, length, tag = edges
    keys, rounds = criterion.keys(table, first, second, length, tag), 0
    parent = torch.arange(table.shape[1], device=table.device)
    renumberings, alive = [], len(parent)
    while len(chosen := _mutual(first, second, keys, len(parent))):
        kept, gone = first.take(chosen), second.take(chosen)
        for own in chunks(len(chosen), chunk_numbers(table.device) // 16):
            merged = criterion.union(table, kept[own], gone[own], length.take(chosen[own]))
            table.scatter_(1, kept[own].expand(len(table), -1), merged[:-1])
        parent[gone], alive, rounds = kept, alive - len(chosen), rounds + 1

        # Only the edges of merged segments change.
        moved = torch.zeros_like(parent, dtype=torch.bool).index_fill_(0, kept, True)
        moved.index_fill_(0, gone, True)
        touched = moved.take(first).logical_or_(moved.take(second))
        still = (~touched).nonzero()[:, 0]
        changed = touched.index_fill_(0, chosen, False).nonzero()[:, 0]
        ends = [parent.take(own.take(changed)) for own in (first, second)]
        fresh = _joined(ends[0], ends[1], length.take(changed), tag.take(changed), len(parent))
        first, second, length, tag, keys = (
            torch.cat([old.take(still), new])
            for old, new in zip(
                (first, second, length, tag, keys),
                (*fresh, criterion.keys(table, *fresh)),
                strict=True,
            )
        )
        if alive < len(parent) / 3:
            number, living = _numbered(parent)
            table, first, second = table[:, living], number.take(first), number.take(second)
            parent = torch.arange(alive, device=table.device)
            renumberings.append(number)
    number = _numbered(parent)[0]
    for earlier in reversed(renumberings):
        number = number.take(earlier)
    return number, rounds


def _numbered(parent: Tensor) -> tuple[Tensor, Tensor]:
    """Each node's place among the roots, and the roots."""
    living = parent == torch.arange(len(parent), device=parent.device)
    return (living.cumsum(0) - 1).take(roots(parent)), living.nonzero()[:, 0]


def segment(
    image: Array,
    scale: float,
    *,
    weights: Sequence[float] | None = None,
    shape: float = 0.1,
    compactness: float = 0.5,
    borders: Array | None = None,
    finer: Array | None = None,
    origin: tuple[int, int] = (0, 0),
) -> Tensor:
    """Divide an image into segments that are connected through pixel sides.

    Args:
        image: ``(H, W)`` or ``(K, H, W)``, with NaN for nodata.
        scale: Larger gives larger segments. It goes with the root of the image's unit.
        weights: One for each band; 1 by default. They are not normalised.
        shape: The share of shape against colour, from 0 to 0.9.
        compactness: The share of compactness against smoothness within shape.
        borders: ``(H, W)`` whole numbers, such as 1 on buildings. No segment spans two values.
        finer: The result of a smaller scale. Its segments are merged, so the two levels nest.
        origin: For a tile, its corner in the scene, so that ties fall as they do there.

    Returns:
        ``(H, W)`` int64 numbers from 1 in raster order, and 0 for nodata.
    """
    values = as_float(image)
    values = values[None] if values.ndim == 2 else values
    weights = [1.0] * len(values) if weights is None else list(weights)
    if values.ndim != 3 or not values.numel() or len(weights) != len(values):
        raise InputError(
            f"the image has shape {tuple(values.shape)}, with {len(weights)} weights; give "
            "(bands, rows, columns) and a weight for each band."
        )
    check_level(scale, weights, shape, compactness)
    valid = values.isfinite().all(0)
    zones, start = (_map(own, key, valid) for key, own in (("borders", borders), ("finer", finer)))
    if start is None:
        ids = valid.flatten().cumsum(0).view_as(valid).mul_(valid)
    else:
        kinds = 0 if zones is None else zones - zones.min()
        ids = label_regions((start + (start.max() + 1) * kinds) * (valid & (start > 0)))
    count = int(ids.max())
    if not count:
        return ids
    used = [k for k, weight in enumerate(weights) if weight]
    gains = values.new_tensor([(1 - shape) * weights[k] for k in used])[:, None, None]
    criterion = _Criterion(scale**2, shape, compactness)
    table = _table(values[used] * gains, ids, count, criterion)
    first, second, side = crossings(ids, zones)
    edges = (
        first,
        second,
        torch.ones_like(side, dtype=torch.int32),
        _tags(side, ids.shape[1], origin),
    )
    number, _ = merge(table, edges if start is None else _joined(*edges, count), criterion)
    return torch.cat([number.new_zeros(1), number + 1]).take(ids)


def _map(given: Array | None, key: str, like: Tensor) -> Tensor | None:
    return None if given is None else on_grid(as_labels(given), key, like).long()


def check_level(scale: float, weights: Sequence[float], shape: float, compactness: float) -> None:
    """Refuse parameters that are out of range."""
    if not 0 < scale < 1e15:
        raise InputError(f"scale={scale:g} is out of range; choose more than 0.")
    if not (all(0 <= weight < math.inf for weight in weights) and any(weights)):
        raise InputError(f"weights={list(weights)} is out of range; give 0 or more, and not all 0.")
    for key, value, most in (("shape", shape, 0.9), ("compactness", compactness, 1)):
        if not 0 <= value <= most:
            raise InputError(f"{key}={value:g} is out of range; choose 0 to {most:g}.")
