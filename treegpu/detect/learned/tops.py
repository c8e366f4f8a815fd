"""Tree tops as the peaks of a network's heat map."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.learned.channels import channels
from treegpu.detect.learned.network import CELL_PX, GRAIN_PX, Network, log_odds
from treegpu.detect.trees import Trees
from treegpu.ops.filters import gaussian_mean, sample
from treegpu.ops.peaks import interior_peaks, neighbourhoods, vertex

# Training varies the scale by more than this, so pixels this near the network's stay as they are.
_LIKE_PIXELS = 0.05
# The spread that heat is averaged over, and the gain that brings a sure tree's back to 1.
_AROUND_CELLS, _AROUND_GAIN = 1.5, 2.3
AROUND_PX = 12
_MARGIN_PX = 2 * GRAIN_PX
_MIRRORS: tuple[tuple[int, ...], ...] = ((), (-2, -1), (-2,), (-1,))


def zoom(pixel_m: tuple[float, float], wanted_m: float) -> tuple[float, float]:
    """How many of an image's pixels make one of a network's, down and across."""
    down, across = (wanted_m / side for side in pixel_m)
    return (1, 1) if max(abs(down - 1), abs(across - 1)) < _LIKE_PIXELS else (down, across)


def heat_odds(
    network: Network, images: Tensor, bands: tuple[str, ...], level: Tensor, views: int
) -> Tensor:
    """The log odds of each cell of ``(B, K, H, W)``, as the mean over mirrored views."""
    rows, cols = images.shape[2:]
    inputs = channels(images.float(), bands, level.float())
    # In training, an image's edge is nodata within a crop, so it is shown as nodata here too.
    ends = (_MARGIN_PX + -side % GRAIN_PX for side in (cols, rows))
    inputs = functional.pad(inputs, (_MARGIN_PX, next(ends), _MARGIN_PX, next(ends)))
    weights = {name: own.to(inputs.device) for name, own in network.weights.items()}
    odds = log_odds(weights, inputs)
    for dims in _MIRRORS[1:views]:
        odds = odds + log_odds(weights, inputs.flip(dims)).flip(dims)
    odds = odds[:, _MARGIN_PX // CELL_PX :, _MARGIN_PX // CELL_PX :]
    return odds[:, : math.ceil(rows / CELL_PX), : math.ceil(cols / CELL_PX)] / views


def heat_tops(odds: Tensor, shape: torch.Size, least: float) -> Trees:
    """The peaks, unsized, in the pixels of images of ``shape``; some score under ``least``.

    The score is the heat around a peak and not its height, which falls where the network is sure
    of a tree but not of its place.
    """
    lowest = min(max(least / _AROUND_GAIN / 2, 1e-3), 0.5)
    # Mirrored cells let a tree at the image's edge be a peak.
    mirrored = min(odds.shape[1:]) > 1
    padded = functional.pad(odds, (1, 1, 1, 1), "reflect" if mirrored else "replicate")
    index, row, col = interior_peaks(padded, math.log(lowest / (1 - lowest)))
    patch = neighbourhoods(padded, index, row, col)
    row, col = (
        ((cell - 0.5 + offset) * CELL_PX).clamp_(0.25, side - 0.25)
        for cell, offset, side in zip((row, col), vertex(patch), shape[-2:], strict=True)
    )
    around = sample(
        gaussian_mean(odds.sigmoid(), (_AROUND_CELLS,) * 2), index, row / CELL_PX, col / CELL_PX
    )
    return Trees(index, row, col, torch.full_like(row, math.nan), (_AROUND_GAIN * around).tanh())


def has_detail(images: Tensor, trees: Trees) -> Tensor:
    """Which trees lie on ground that varies at all. What a network sees in a blank is chance."""
    steps, bands = images.new_tensor([-4.0, -1.0, 0.0, 1.0, 4.0]), images.shape[1]
    plane = trees.image * bands + torch.arange(bands, device=images.device)[:, None, None, None]
    around = sample(
        images.flatten(0, 1), plane, trees.row + steps[:, None, None], trees.col + steps[:, None]
    )
    middle = around[:, 2:3, 2:3]
    return ((around - middle).abs() > 1e-5 * middle.abs()).flatten(0, 2).any(0)
