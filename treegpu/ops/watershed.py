"""Dividing a surface among its peaks."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.ops.components import label_regions, neighbour_pairs, renumber, roots


def hills(
    height: Tensor, mask: Tensor, *, prominence: float, min_size: float, connectivity: int = 4
) -> Tensor:
    """Give each pixel of an ``(H, W)`` mask to the peak it climbs to, and merge minor peaks.

    A hill joins the neighbour across its highest pass if it rises less than ``prominence`` above
    that pass, or has fewer than ``min_size`` pixels. Ties go to the later pixel in raster order.

    Returns:
        Connected int64 regions, numbered from 1 in raster order, and 0 outside the mask.
    """
    height = height.masked_fill(~mask, -math.inf)
    basin = renumber((roots(_uphill(height, connectivity)).reshape(mask.shape) + 1) * mask)
    count = int(basin.max()) + 1
    size = basin.flatten().bincount()
    peak = height.new_full((count,), -math.inf)
    peak.scatter_reduce_(0, basin.flatten(), height.flatten(), "amax")
    first, second, level = _passes(basin, height, connectivity)

    nodes = owner = torch.arange(count, device=basin.device)
    while len(level):
        # The passes are in rising order, so a hill's highest is its last.
        order = torch.arange(len(level), device=basin.device)
        last = torch.full_like(nodes, -1).scatter_reduce_(0, first, order, "amax")
        last.scatter_reduce_(0, second, order, "amax")
        across = first[last] + second[last] - nodes
        minor = (last >= 0) & ((peak - level[last] < prominence) | (size < min_size))
        target = torch.where(minor, across, nodes)
        # Two minor hills that choose each other unite first, and are judged again as one.
        mutual = minor & (target[target] == nodes)
        target = torch.where(mutual, torch.minimum(target, nodes), target)
        if torch.equal(target, nodes):
            break
        target = roots(target)
        size = torch.zeros_like(size).scatter_add_(0, target, size)
        peak = peak.scatter_reduce(0, target, peak, "amax")
        owner, first, second = target[owner], target[first], target[second]
        apart = first != second
        first, second, level = first[apart], second[apart], level[apart]
    return label_regions(owner.take(basin), connectivity)


def _uphill(height: Tensor, connectivity: int) -> Tensor:
    """The flat index of each pixel's highest neighbour, or its own."""
    rows, cols = height.shape
    padded = F.pad(height, (1, 1, 1, 1), value=-math.inf)
    best = torch.full_like(height, -math.inf)
    step = torch.zeros_like(height, dtype=torch.int64)
    for down in (-1, 0, 1):
        for right in (-1, 0, 1):
            if connectivity == 8 or down * right == 0:
                there = padded[1 + down : 1 + down + rows, 1 + right : 1 + right + cols]
                step.masked_fill_(there >= best, down * cols + right)
                best = torch.maximum(best, there)
    step.masked_fill_(height == -math.inf, 0)
    return step.flatten() + torch.arange(rows * cols, device=height.device)


def _passes(basin: Tensor, height: Tensor, connectivity: int) -> tuple[Tensor, Tensor, Tensor]:
    """The two basins and the level of every crossing between basins, lowest first."""
    crossings = []
    views = (neighbour_pairs(values, connectivity) for values in (basin, height))
    for (here, there), (height_here, height_there) in zip(*views, strict=True):
        border = ((here != there) & (here > 0) & (there > 0)).nonzero(as_tuple=True)
        level = torch.minimum(height_here[border], height_there[border])
        crossings.append((here[border], there[border], level))
    first, second, level = (torch.cat(parts) for parts in zip(*crossings, strict=True))
    level, order = level.sort(stable=True)
    return first[order], second[order], level
