"""Downscaling cokriging (Mahour 2018, section 2.3), applied as convolutions.

All fine pixels of a coarse one share their data: the image in a window around it, the covariate's
means on the same cells, and the covariate's own pixels in the cell and a margin. So they average
back to the coarse value exactly. The covariate's block of the system is eliminated once, which
leaves a small system in the image's residuals for each pattern of gaps.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.nn import functional

from treegpu.errors import InputError, given_or_default
from treegpu.ops.arrays import Array, as_float
from treegpu.ops.devices import chunk_numbers, chunks, full_precision
from treegpu.ops.filters import filled
from treegpu.settings.water import MAX_RATIO, KrigingSettings
from treegpu.water.coregionalisation import POINTS, Coregionalisation
from treegpu.water.variograms import Variograms

# Keeps a system regular where the two variables are perfectly correlated, as a share of a sill.
_JITTER = 1e-9


@dataclass(frozen=True, eq=False)
class Downscaled:
    """``(H, W)`` predictions on the fine grid, the variance of their errors, and the model."""

    values: Tensor
    variance: Tensor
    model: Coregionalisation


def margin_px(ratio: int) -> int:
    """Fine pixels of the covariate around a coarse one that are used one by one."""
    return min(2, ratio - 1)


def reach_cells(window: int) -> int:
    """How many coarse pixels around one bear on its predictions."""
    return window // 2 + max(window, 6) + 1


@dataclass(frozen=True, eq=False)
class System:
    """The cokriging system without its covariate's block, in float64.

    There are ``K`` cells in the window and ``T`` fine pixels to predict, both in raster order. The
    covariate's data are the cells' means, the middle one's unused, and then its own pixels.

    Attributes:
        regression: ``(K + T, data)`` weights, summing to 0, of the covariate for each of those.
        among: ``(K, K)`` covariances of the cells' residuals.
        towards: ``(K, T)`` covariances of those with the targets' residuals.
        own: ``(T,)`` variances of the targets' residuals.
    """

    regression: Tensor
    among: Tensor
    towards: Tensor
    own: Tensor

    def solve(self, present: Tensor) -> tuple[Tensor, Tensor]:
        """For ``(P, K)`` patterns: ``(P, K, T)`` weights of the image, and ``(P, T)`` variances."""
        among, towards, own = (v.to(present.device) for v in (self.among, self.towards, self.own))
        mask, unit = present.double(), self.among.diagonal().mean().clamp(min=1e-300).item()
        matrix = mask.new_zeros(len(mask), len(among) + 1, len(among) + 1)
        matrix[:, :-1, :-1] = among / unit * mask[:, None] * mask[..., None] + torch.diag_embed(
            1 - mask
        )
        matrix[:, -1, :-1] = matrix[:, :-1, -1] = mask
        right = functional.pad(towards / unit * mask[..., None], (0, 0, 0, 1), value=1)
        solution = torch.linalg.solve(matrix, right)
        return solution[:, :-1], (own - unit * (solution * right).sum(1)).clamp_(min=0)


@lru_cache(maxsize=4)
def system_of(model: Coregionalisation, ratio: int, window: int) -> System:
    """Build the system from the covariances of fine pixels, whose means give those of cells."""
    margin, half = margin_px(ratio), window // 2
    reach = (window + 1) * ratio
    lag = np.arange(-reach * POINTS - POINTS + 1, (reach + 1) * POINTS) / POINTS
    tent = (POINTS - abs(np.arange(1 - POINTS, POINTS))) / POINTS**2
    sills = np.array([own.sills for own in model.structures])
    spread = np.sqrt(sills.sum(0)[[0, 2]]).clip(min=1e-150)
    sills = sills / [spread[0] ** 2, spread.prod(), spread[1] ** 2]
    means = [
        signal.fftconvolve(own.correlation(lag[:, None], lag), np.outer(tent, tent), "valid")[
            ::POINTS, ::POINTS
        ]
        for own in model.structures
    ]
    # By offset of corners: from pixel to pixel, from a pixel to a cell, and from cell to cell.
    tables = [torch.from_numpy(np.tensordot(sills.T, np.array(means), 1))]
    tables += [_box(tables[0], ratio)]
    tables += [functional.pad(_box(tables[1], ratio), (ratio - 1, 0, ratio - 1, 0))]

    def corners(first: int, last: int, step: int = 1) -> Tensor:
        line = torch.arange(first, last) * step
        return torch.cartesian_prod(line, line).view(-1, 2)

    def covariance(pair: int, kind: int, first: Tensor, second: Tensor) -> Tensor:
        table = tables[kind][pair]
        start, end = (own[:, 0] * table.shape[1] + own[:, 1] for own in (first, second))
        return table.take(end - start[:, None] + reach * (table.shape[1] + 1))

    cells, targets, pixels = (
        corners(-half, half + 1, ratio),
        corners(0, ratio),
        corners(-margin, ratio + margin),
    )
    used = torch.arange(len(cells) + len(pixels)) != len(cells) // 2
    mixed = covariance(2, 1, pixels, cells)
    among = torch.cat(
        [
            torch.cat([covariance(2, 2, cells, cells), mixed.T], 1),
            torch.cat([mixed, covariance(2, 0, pixels, pixels)], 1),
        ]
    )[used][:, used]
    cross = torch.cat(
        [
            torch.cat([covariance(1, 2, cells, cells), covariance(1, 1, targets, cells).T], 1),
            torch.cat([covariance(1, 1, pixels, cells), covariance(1, 0, pixels, targets)], 1),
        ]
    )[used]
    among.diagonal().add_(_JITTER)
    factor = torch.linalg.cholesky(among)
    free, level = (
        torch.cholesky_solve(own, factor) for own in (cross, torch.ones_like(cross[:, :1]))
    )
    weights = free - level * (free.sum(0) / level.sum())
    count = len(cells)
    explained = cross[:, :count].T @ weights
    regression = weights.new_zeros(weights.shape[1], len(used))
    regression[:, used] = weights.T * (spread[0] / spread[1])
    residual = (
        covariance(0, 2, cells, cells) - explained[:, :count] + _JITTER * torch.eye(count).double()
    )
    towards = covariance(0, 1, targets, cells).T - explained[:, count:]
    towards[count // 2] += _JITTER
    own = tables[0][0, reach, reach] - (cross[:, count:] * weights[:, count:]).sum(0) + _JITTER
    return System(regression, *(part * spread[0] ** 2 for part in (residual, towards, own)))


def _box(tables: Tensor, side: int) -> Tensor:
    """Each entry as the mean of the square that starts at it."""
    return functional.avg_pool2d(functional.avg_pool2d(tables, (side, 1), 1), (1, side), 1)


def cokrige(coarse: Tensor, fine: Tensor, model: Coregionalisation, window: int = 5) -> Downscaled:
    """Apply a model to nested ``(H, W)`` images. The result is NaN where either is."""
    ratio, half, cells = len(fine) // len(coarse), window // 2, window**2
    system, margin = system_of(model, ratio, window), margin_px(ratio)
    level, centre = (own.nanmean().nan_to_num(0) for own in (coarse, fine))
    # Gaps in the covariate, and the ground beyond its edge, get a smooth continuation.
    around = functional.pad(fine - centre, (half * ratio,) * 4, value=torch.nan)
    around = _continued(around, ratio, window)
    values = functional.pad(coarse - level, (half,) * 4, value=torch.nan)
    regression, start = system.regression.to(fine), half * ratio - margin
    with full_precision():
        means = functional.avg_pool2d(around[None], ratio)
        near = around[None, start : len(around) - start, start : around.shape[1] - start]
        side = ratio + 2 * margin
        trend = functional.conv2d(means[None], regression[:, :cells].view(-1, 1, window, window))
        trend += functional.conv2d(
            near[None], regression[:, cells:].view(-1, 1, side, side), stride=ratio
        )
        trend = trend[0].flatten(1)
        residual = functional.unfold(values[None, None], window)[0] - trend[:cells]
        present = residual.isfinite()
        weights, whole = system.solve(torch.ones_like(present[:, :1].T))
        result = torch.addmm(trend[cells:], weights[0].T.to(fine), residual.nan_to_num_(0))
        variance = whole.T.to(fine).repeat(1, result.shape[1])
        gappy = (present[cells // 2] & ~present.all(0)).nonzero()[:, 0]
        for part in chunks(
            len(gappy), max(1, chunk_numbers(fine.device) // (cells * max(ratio**2, cells)))
        ):
            own = gappy[part]
            patterns, which = present[:, own].T.unique(dim=0, return_inverse=True)
            weights, spread = (found.to(fine)[which] for found in system.solve(patterns))
            result[:, own] = trend[cells:, own] + (weights * residual[:, own].T[..., None]).sum(1).T
            variance[:, own] = spread.T
    both = torch.stack([result + level, variance]).masked_fill_(~present[cells // 2], torch.nan)
    both = functional.pixel_shuffle(both.unflatten(2, coarse.shape), ratio)[:, 0]
    both.masked_fill_(~fine.isfinite(), torch.nan)
    return Downscaled(both[0], both[1], model)


def _continued(fine: Tensor, ratio: int, window: int) -> Tensor:
    """Missing pixels take their cell's mean, and missing cells that of the cells around."""
    blocks = fine.unflatten(1, (-1, ratio)).unflatten(0, (-1, ratio))
    means = filled(blocks.nanmean((1, 3)), window)
    return torch.where(blocks.isfinite(), blocks, means[:, None, :, None]).reshape(fine.shape)


def downscale(
    image: Array,
    covariate: Array,
    *,
    model: Coregionalisation | None = None,
    settings: KrigingSettings | None = None,
) -> Downscaled:
    """Predict a coarse image on the grid of a finer covariate that covers the same ground.

    Args:
        image: ``(h, w)``, with NaN for gaps.
        covariate: ``(F h, F w)`` for a whole number ``F``, with NaN for gaps.
        model: Fitted to the two if None.
        settings: The window, and the model's form.
    """
    settings, fine = given_or_default(settings, KrigingSettings), as_float(covariate)
    coarse = as_float(image)
    fine = fine.to(coarse.device) if fine.is_cpu else fine
    coarse = coarse.to(fine)
    ratio = len(fine) // len(coarse) if fine.ndim == coarse.ndim == 2 and coarse.numel() else 0
    if not 2 <= ratio <= MAX_RATIO or fine.shape != (ratio * len(coarse), ratio * coarse.shape[1]):
        raise InputError(
            f"the image is {tuple(coarse.shape)} and the covariate {tuple(fine.shape)}; give "
            f"single bands whose sides differ by one whole factor, from 2 to {MAX_RATIO}."
        )
    model = model or Coregionalisation.fit(Variograms.of(coarse, fine), settings)
    return cokrige(coarse, fine, model, settings.window)
