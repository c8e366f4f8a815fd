"""Tree tops as the peaks of a network's heat map."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.town.channels import channels
from treegpu.detect.methods.learned.town.network import CELL_PX, GRAIN_PX, Network, log_odds
from treegpu.detect.trees import Trees
from treegpu.ops.filters import gaussian_mean, sample
from treegpu.ops.peaks import interior_peaks, neighbourhoods, vertex

# The spread that heat is averaged over, and the gain that brings a sure tree's back to 1.
_AROUND_CELLS, _AROUND_GAIN = 1.5, 2.3
AROUND_PX = 12
_MARGIN_PX = 2 * GRAIN_PX
_MIRRORS: tuple[tuple[int, ...], ...] = ((), (-2, -1), (-2,), (-1,))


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
