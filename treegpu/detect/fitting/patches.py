"""What an image is like around the labelled trees."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from treegpu.detect.examples import Labels
from treegpu.detect.trees import Trees
from treegpu.ops.filters import sample


def cut_patches(images: Tensor, trees: Trees, half: int, step: tuple[float, float]) -> Tensor:
    """``(T, 2 half + 1, 2 half + 1)`` values around trees, ``step`` rows and columns apart."""
    steps = torch.arange(-half, half + 1, device=images.device)
    row = trees.row[:, None, None] + steps[:, None] * step[0]
    return sample(
        images, trees.image[:, None, None], row, trees.col[:, None, None] + steps * step[1]
    )


def crowns_are_bright(surfaces: Sequence[Tensor], labels: Labels, crown_m: float) -> bool:
    """Whether each part's feature is higher at the labelled trees than a crown's width away."""
    contrast = 0.0
    for surface, part in zip(surfaces, labels.parts, strict=True):
        step_px = crown_m / 4 / part.pixel_m[0], crown_m / 4 / part.pixel_m[1]
        patches = cut_patches(surface, part.truth, 3, step_px)
        contrast += float((patches[:, 2:5, 2:5].nanmean((1, 2)) - patches.nanmean((1, 2))).nansum())
    return not math.isfinite(contrast) or contrast >= 0


def quantiles(values: Sequence[Tensor], shares: Sequence[float]) -> list[float]:
    """Those of the finite values among several parts'; empty if there are none."""
    joined = torch.cat(list(values)).cpu().numpy()
    return np.nanquantile(joined, shares).tolist() if np.isfinite(joined).any() else []
