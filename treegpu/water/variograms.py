"""Directional variograms and cross-variograms of a coarse image and a finer covariate."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from treegpu.accuracy.matching import Floats

# Steps down and across: along the rows, the falling diagonal, the columns, the rising diagonal.
DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1))
COARSE_STEPS = (1, 2, 3, 4, 5, 6, 8)


def fine_steps(ratio: int) -> list[int]:
    """From one fine pixel to two coarse ones."""
    return np.unique(np.geomspace(1, 2 * ratio, 7).round().astype(int)).tolist()


def block_means(fine: Tensor, ratio: int) -> Tensor:
    """The mean of each ``ratio`` by ``ratio`` block of ``(H, W)``; NaN if a quarter is missing."""
    blocks = fine.unflatten(1, (-1, ratio)).unflatten(0, (-1, ratio))
    known = blocks.isfinite().sum((1, 3))
    return torch.where(4 * known > 3 * ratio**2, blocks.nansum((1, 3)) / known, torch.nan)


@dataclass(frozen=True, eq=False)
class Variograms:
    """Sums over pairs of pixels, by direction and step, which add up over a scene's tiles.

    Attributes:
        ratio: Fine pixels along a coarse one.
        coarse: ``(4, directions, steps)``: the pairs and their half products of differences for
            the image, the image with the covariate's block means, and those means.
        fine: ``(2, directions, steps)``: the pairs and the half squares of the covariate itself.
    """

    ratio: int
    coarse: Floats
    fine: Floats

    @classmethod
    def of(
        cls, coarse: Tensor, fine: Tensor, core: tuple[slice, slice] | None = None
    ) -> "Variograms":
        """From nested ``(H, W)`` images with NaN for gaps; of a tile, the pairs from its core."""
        ratio, core = (
            len(fine) // len(coarse),
            core or (slice(0, len(coarse)), slice(0, coarse.shape[1])),
        )
        rows, cols = (slice(own.start * ratio, own.stop * ratio) for own in core)
        both = torch.stack([coarse, block_means(fine, ratio)])
        return cls(
            ratio,
            _sums(both, COARSE_STEPS, core),
            _sums(fine[None], fine_steps(ratio), (rows, cols)),
        )

    def __add__(self, other: "Variograms") -> "Variograms":
        return Variograms(self.ratio, self.coarse + other.coarse, self.fine + other.fine)

    def lags(self, fine: bool) -> Floats:
        """``(directions, steps, 2)`` offsets down and across, in fine pixels."""
        steps = np.array(fine_steps(self.ratio)) if fine else self.ratio * np.array(COARSE_STEPS)
        return (np.array(DIRECTIONS)[:, None] * steps[:, None]).astype(float)

    def values(self, fine: bool) -> Floats:
        """``(3 or 1, directions, steps)`` semivariances; NaN where there are no pairs."""
        sums = self.fine if fine else self.coarse
        return np.where(sums[0] > 0, sums[1:] / np.maximum(sums[0], 1), np.nan)


def _sums(
    images: Tensor, steps: "list[int] | tuple[int, ...]", core: tuple[slice, slice]
) -> Floats:
    reach, (rows, cols) = max(steps), core
    padded = torch.nn.functional.pad(images, (reach, reach, 0, reach), value=torch.nan)
    here, found = images[:, rows, cols], []
    for down, across in (np.multiply(own, step) for own in DIRECTIONS for step in steps):
        there = padded[:, down:, reach + across :][:, rows, cols]
        gaps = there - here
        known = gaps.sum(0).isfinite()
        gaps = gaps.masked_fill_(~known, 0)
        products = [gaps[a] * gaps[b] for a in range(len(gaps)) for b in range(a, len(gaps))]
        found.append(
            torch.stack(
                [known.sum().double(), *(own.sum(1).double().sum() / 2 for own in products)]
            )
        )
    return torch.stack(found, 1).unflatten(1, (len(DIRECTIONS), -1)).cpu().numpy()
