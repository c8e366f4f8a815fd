"""From the network's maps to crowns: their boxes, scores and outlines."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect import outlines
from treegpu.detect.methods.learned.general.network import (
    CANOPY_CELL_PX,
    HEAT,
    canopy_log_odds,
    cell_boxes,
)
from treegpu.detect.trees import Trees
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.filters import sample
from treegpu.ops.neighbours import close_pairs, survivors
from treegpu.ops.peaks import interior_peaks, neighbourhoods

_LEAST_HEAT = 0.12
# The share of a crown's radius at which its canopy is read for its score.
_MIDDLE = 0.4
# Boxes come out a little small, and lose some more to their neighbours.
_SIZE_GAIN = 1.06
# The level that scores are divided by: how far it looks, its prior and that prior's weight, and
# its floor.
_CONTEXT_PX = 96
_USUAL_LEVEL, _USUAL_WEIGHT, _LEAST_LEVEL = 0.45, 0.03, 0.4
_FIXED_POINT = 2**30
# The ring, in a crown's radii, that must lie on the data for a full score.
_RING, _RING_POWER = 1.3, 0.8
# Two boxes are one tree if they overlap by this IoU, or by this share of the smaller one.
_SAME_IOU, _SAME_SHARE = 0.3, 0.7
# An edge is sought between these multiples of the radius of the ellipse in the box.
_EDGE_FROM, _EDGE_TO, _EDGE_SAMPLES = 0.6, 1.3, 14


def peak_boxes(maps: Tensor) -> Trees:
    """The heat's peaks, at their boxes' centres.

    The attributes are the box's ``height`` and ``width`` in pixels, and the peak's ``heat``. The
    score is that heat, lowered where the box's middle is not surely canopy.
    """
    padded = functional.pad(maps[:, HEAT].sigmoid(), (1, 1, 1, 1))
    index, row, col = interior_peaks(padded, _LEAST_HEAT)
    heat = neighbourhoods(padded, index, row, col)
    votes = heat.square()

    def voted(plane: Tensor) -> Tensor:
        around = neighbourhoods(functional.pad(plane, (1, 1, 1, 1)), index, row, col)
        return (around * votes).sum((0, 1)) / votes.sum((0, 1))

    centre, size = cell_boxes(maps)
    size = size * _SIZE_GAIN
    box = {"height": voted(size[:, 0]), "width": voted(size[:, 1]), "heat": heat[1, 1]}
    unsized = torch.full_like(heat[1, 1], math.nan)
    trees = Trees(index, voted(centre[:, 0]), voted(centre[:, 1]), unsized, heat[1, 1], box)
    index, row, col = _along_rays(trees, _MIDDLE * _ellipse(trees))
    canopy = sample(canopy_log_odds(maps), index, row / CANOPY_CELL_PX, col / CANOPY_CELL_PX)
    return replace(trees, score=trees.score * canopy.sigmoid().mean(1).sqrt())


def final_scores(trees: Trees, valid: Tensor) -> Tensor:
    """From 0 to 1: :func:`relative_scores`, lowered for crowns that the data's border cuts.

    Such a crown may stand beyond the border, and the image next to it would count it again.
    ``valid`` is ``(B, H, W)``, false on nodata.
    """
    index, row, col = _along_rays(trees, _RING * _ellipse(trees))
    on_image = (row >= 0) & (row < valid.shape[1]) & (col >= 0) & (col < valid.shape[2])
    on_data = replace(trees, image=index, row=row, col=col).at(valid)
    whole = (on_image & on_data).to(row.dtype).mean(1)
    return (relative_scores(trees) * whole**_RING_POWER).tanh()


def relative_scores(trees: Trees) -> Tensor:
    """Each score over the level of the best scores around it.

    On unfamiliar imagery the network ranks trees as well as ever, but all its scores are lower.
    This lets one threshold serve both. The level has a floor, so that weak peaks on treeless
    ground stay weak. It is local, so the tiling has no bearing on it.
    """
    first, second, distance = close_pairs(trees.image, trees.row, trees.col, _CONTEXT_PX)
    nearness = 1 - (distance / _CONTEXT_PX).square()
    terms = torch.stack([trees.score**3, trees.score**4], 1)
    # In integers, because sums of floats by scatter vary between runs on CUDA.
    sums = (terms * _FIXED_POINT).long()
    for tree, neighbour in ((first, second), (second, first)):
        sums = sums.index_add(0, tree, (terms[neighbour] * nearness[:, None] * _FIXED_POINT).long())
    sums = sums.to(terms.dtype) / _FIXED_POINT
    level = (sums[:, 1] + _USUAL_WEIGHT * _USUAL_LEVEL) / (sums[:, 0] + _USUAL_WEIGHT)
    return trees.score / level.clamp(min=_LEAST_LEVEL)


def distinct(trees: Trees) -> Tensor:
    """The mask of the trees whose boxes do not repeat a better one's."""
    height, width = trees.attributes["height"], trees.attributes["width"]
    reach = float(torch.maximum(height, width).max()) if len(trees) else 0
    first, second, _ = close_pairs(trees.image, trees.row, trees.col, 0.7 * reach)

    def overlap(position: Tensor, size: Tensor) -> Tensor:
        apart = (position[first] - position[second]).abs()
        shared = ((size[first] + size[second]) / 2 - apart).clamp(min=0)
        return torch.minimum(shared, torch.minimum(size[first], size[second]))

    shared, area = overlap(trees.row, height) * overlap(trees.col, width), height * width
    same = shared > _SAME_IOU * (area[first] + area[second] - shared)
    same |= shared > _SAME_SHARE * torch.minimum(area[first], area[second])
    return survivors(trees.score, first[same], second[same])


def trace(maps: Tensor, valid: Tensor, trees: Trees) -> Tensor:
    """``(T, RAYS)`` distances in pixels from each centre to the canopy's edge, within its box.

    ``valid`` is ``(B, H, W)``, false on nodata, where a ray ends.
    """
    canopy = canopy_log_odds(maps).sigmoid()
    size = max(1, chunk_numbers(maps.device) // (outlines.RAYS * _EDGE_SAMPLES))
    parts = [maps.new_empty(0, outlines.RAYS)]
    for part in chunks(len(trees), size):
        radii = _fill_box(_canopy_edge(canopy, trees[part]), trees[part])
        parts.append(_on_data(radii, valid, trees[part]))
    return torch.cat(parts)


def _half_sides(trees: Trees) -> tuple[Tensor, Tensor]:
    return trees.attributes["height"][:, None] / 2, trees.attributes["width"][:, None] / 2


def _ellipse(trees: Trees) -> Tensor:
    """``(T, RAYS)``: the rays of the ellipse in each box."""
    down, along = outlines.ray_directions(trees.row)
    half_height, half_width = _half_sides(trees)
    return 1 / torch.hypot(down / half_height, along / half_width)


def _along_rays(trees: Trees, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The image, row and column of ``(..., T, RAYS)`` distances from the centres."""
    down, along = outlines.ray_directions(distance)
    row, col = trees.row[:, None] + distance * down, trees.col[:, None] + distance * along
    return trees.image[:, None], row, col


def _canopy_edge(canopy: Tensor, trees: Trees) -> Tensor:
    """Where each ray is expected to leave the canopy."""
    ellipse = _ellipse(trees)
    step = (_EDGE_TO - _EDGE_FROM) / _EDGE_SAMPLES
    shares = _EDGE_FROM + step * (torch.arange(_EDGE_SAMPLES, device=canopy.device) + 0.5)
    index, row, col = _along_rays(trees, shares[:, None, None] * ellipse)
    probability = sample(canopy, index, row / CANOPY_CELL_PX, col / CANOPY_CELL_PX)
    # Relative to the crown's own canopy, so that a doubtful tree is not drawn too small.
    inside = (probability / probability[0].mean(1, keepdim=True).clamp(min=0.2)).clamp_(max=1)
    share = _EDGE_FROM + step * inside.cummin(0).values.sum(0)
    share = (share.roll(1, 1) + 2 * share + share.roll(-1, 1)) / 4
    return share * ellipse


def _fill_box(radii: Tensor, trees: Trees) -> Tensor:
    """Stretch each quarter of an outline to the box, whose size is what the network knows best."""
    down, along = outlines.ray_directions(radii)
    stretch = torch.zeros_like(radii)
    for step, half_side in zip((down, along), _half_sides(trees), strict=True):
        ahead, behind = ((sign * radii * step).amax(1, keepdim=True) for sign in (1, -1))
        stretch += step.square() * half_side / torch.where(step > 0, ahead, behind)
    return radii * stretch


def _on_data(radii: Tensor, valid: Tensor, trees: Trees) -> Tensor:
    shares = (torch.arange(_EDGE_SAMPLES, device=radii.device) + 1) / _EDGE_SAMPLES
    index, row, col = _along_rays(trees, shares[:, None, None] * radii)
    on_data = replace(trees, image=index, row=row, col=col).at(valid)
    return radii * on_data.cumprod(0).sum(0).clamp(min=0.5) / _EDGE_SAMPLES
