"""Local maxima of ``(B, H, W)`` images."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.ops.components import label_regions, region_means
from treegpu.ops.morphology import dilate


def unravel(index: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """Image, row and column of flat indices."""
    line = index // shape[-1]
    return line // shape[-2], line % shape[-2], index % shape[-1]


def interior_peaks(images: Tensor, above: float) -> tuple[Tensor, Tensor, Tensor]:
    """Image, row and column of pixels off the edge that top their eight neighbours and a level.

    Of equal neighbours the first in raster order wins.
    """
    middle = images[:, 1:-1, 1:-1]
    sides = torch.maximum(images[:, :-2, 1:-1], images[:, 1:-1, :-2]).clamp_(min=above)
    sides.clamp_(min=images[:, 2:, 1:-1]).clamp_(min=images[:, 1:-1, 2:])
    index, row, col = unravel((middle >= sides).flatten().nonzero()[:, 0], middle.shape)
    patch = neighbourhoods(images, index, row + 1, col + 1).flatten(0, 1)
    peak = (patch[4] > patch[:4].amax(0).clamp_(min=above)) & (patch[4] >= patch[5:].amax(0))
    peak = peak.nonzero()[:, 0]
    return index.take(peak), row.take(peak) + 1, col.take(peak) + 1


def neighbourhoods(images: Tensor, index: Tensor, row: Tensor, col: Tensor) -> Tensor:
    """``(3, 3, N)`` values around pixels off the edge."""
    _, rows, cols = images.shape
    steps = torch.arange(-1, 2, device=images.device)
    return images.take(
        (index * rows + row) * cols + col + (steps[:, None] * cols + steps)[..., None]
    )


def vertex(patch: Tensor) -> tuple[Tensor, Tensor]:
    """The row and column offsets of the top of the quadratic through ``(3, 3, N)`` peaks."""
    down, along = (patch[2, 1] - patch[0, 1]) / 2, (patch[1, 2] - patch[1, 0]) / 2
    bend_down = 2 * patch[1, 1] - patch[2, 1] - patch[0, 1]
    bend_along = 2 * patch[1, 1] - patch[1, 2] - patch[1, 0]
    twist = (patch[0, 2] + patch[2, 0] - patch[0, 0] - patch[2, 2]) / 4
    twist = torch.where(twist**2 < 0.5 * bend_down * bend_along, twist, 0)
    determinant = bend_down * bend_along - twist**2
    offsets = torch.stack([bend_along * down - twist * along, bend_down * along - twist * down])
    offsets = (offsets / determinant).nan_to_num_(0, 0, 0).clamp_(-0.6, 0.6)
    return offsets[0], offsets[1]


def plateau_tops(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One pixel of each regional maximum: that nearest its centroid, and the first in a tie.

    Minus infinity marks nodata. An image that is flat throughout has no maximum.
    """
    padded = F.pad(images, (0, 0, 0, 1), value=-math.inf)
    stack = padded.flatten(0, 1)
    high = (stack == dilate(stack, [1, 1])) & (stack > -math.inf)
    # A flat area is no maximum if it goes on into pixels that have a higher neighbour.
    around = dilate(stack.masked_fill(high, -math.inf), [1, 1])
    regions = label_regions(high, 8)
    site = high.flatten().nonzero()[:, 0]
    number, rim = regions.take(site), around.take(site)
    rims = stack.new_full((int(regions.max()) + 1,), -math.inf).scatter_reduce_(
        0, number, rim, "amax"
    )
    real = (rims.take(number) < stack.take(site)) & (rims.take(number) > -math.inf)

    index, row, col = unravel(site, padded.shape)
    gaps = [own - region_means(number, own).take(number - 1) for own in (row, col)]
    order = (gaps[0] ** 2 + gaps[1] ** 2).round(decimals=4).argsort(stable=True)
    order = order[real.take(order)]
    first = torch.full_like(rims, len(order), dtype=torch.int64)
    first.scatter_reduce_(
        0, number.take(order), torch.arange(len(order), device=site.device), "amin"
    )
    chosen = order.take(first[first < len(order)])
    return index.take(chosen), row.take(chosen), col.take(chosen)
