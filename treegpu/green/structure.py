"""What a finished map says: how its trees connect, and how it differs from an earlier one."""

import math

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.green.rules import CLASSES, GREEN, TREES
from treegpu.ops.arrays import Array, as_labels, on_grid
from treegpu.ops.components import label_regions
from treegpu.ops.distance import distance_to_background
from treegpu.ops.pixels import PixelSize, pixel_sides

TREE_CODE = CLASSES.index(TREES) + 1
CHANGES = ("still_green", "never_green", "green_gained", "green_lost", "to_trees", "from_trees")
_MAX_GAP_PX = 512


def corridor_reach_px(pixel_size_m: PixelSize, gap_m: float) -> int:
    """How far a tree bears on the corridors."""
    gap_px = gap_m / min(pixel_sides(pixel_size_m))
    if not 0 <= gap_px <= _MAX_GAP_PX:
        raise InputError(
            f"a corridor's gap of {gap_m:g} m is not 0 to {_MAX_GAP_PX} pixels; lower it."
        )
    return math.ceil(gap_px / 2) + 1


def corridors(labels: Array, pixel_size_m: PixelSize, gap_m: float) -> Tensor:
    """``(H, W)`` numbers from 1 for the connected ground within half of ``gap_m`` of trees.

    Two trees share a corridor if a chain of trees joins them with no wider gap, to within a pixel.
    """
    sides, others = pixel_sides(pixel_size_m), as_labels(labels) != TREE_CODE
    away = distance_to_background(others, corridor_reach_px(sides, gap_m) * min(sides), sides)
    return label_regions(away <= 1.0001 * gap_m / 2, 8)


def change(earlier: Array, later: Array) -> Tensor:
    """``(H, W)`` uint8 numbers of ``CHANGES`` from 1, and 0 where either map has nodata.

    ``to_trees`` and ``from_trees`` are changes within green.
    """
    earlier = as_labels(earlier)
    later = on_grid(as_labels(later), "later", earlier)
    was, now = earlier <= len(GREEN), later <= len(GREEN)
    grown, felled = (
        a.ne(TREE_CODE) & b.eq(TREE_CODE) for a, b in ((earlier, later), (later, earlier))
    )
    kinds = torch.where(was, torch.where(now, 1 + 4 * grown + 5 * felled, 4), 2 + now)
    return (kinds * ((earlier > 0) & (later > 0))).to(torch.uint8)
