"""The scale-normalised Hessian determinant on a Gaussian pyramid (Mahour 2018, section 5.2).

Scales ``s`` are variances in pixels². Large scales are kept at every second, fourth, ... pixel and
computed from a decimated copy of the image. Their kernels make up for that copy's blur, so every
level holds the values that a full-resolution computation would give at its pixels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor

from treegpu.ops.filters import correlate_valid, gaussian_kernel, mirrored, sample

Kernel = Literal["discrete", "sampled"]

# A level's pixels may be this far apart, as the least variance in their own units.
_LEAST_VARIANCE = 1.7
# The variance of a decimated copy in its own pixels, which keeps aliasing near 1e-4.
_COPY_VARIANCE = 0.8
# Pixels of a level beyond each edge of the image.
BORDER = 2


@lru_cache(maxsize=512)
def kernels(s: float, kind: Kernel, step: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """The smoothing, first and second derivative kernels, for a copy decimated by ``step``.

    The discrete kernel is ``exp(-s) I_n(s)``, with central differences as its derivatives.
    """
    left = s - (_COPY_VARIANCE * step**2 if step > 1 else 0)
    radius = math.ceil(4.5 * math.sqrt(left) / step) + (2 if kind == "discrete" else 0)
    offsets = torch.arange(-radius, radius + 1, dtype=torch.float64)
    if kind == "sampled":
        x = offsets * step
        smooth = (-(x**2) / (2 * left)).softmax(0)
        first, second = smooth * x / left, smooth * (x**2 - left) / left**2
    else:
        w = 2 * math.pi * torch.fft.rfftfreq(8 * radius, step, dtype=torch.float64)
        gain = (s * (w.cos() - 1) + (s - left) * w**2 / 2).exp()
        smooth, first, second = (
            torch.fft.irfft(gain * factor)[offsets.long()]
            for factor in (1 + 0j, -1j * w.sin(), 2 * w.cos() - 2 + 0j)
        )
    smooth = smooth / smooth.sum()
    return smooth, first, second - smooth * second.sum()


@dataclass(frozen=True, eq=False)
class Level:
    """``response[:, i, j]`` belongs to pixel ``((i - BORDER) step, (j - BORDER) step)``."""

    s: float
    step: int
    response: Tensor

    def at(self, index: Tensor, row: Tensor, col: Tensor, s0: Tensor | float) -> Tensor:
        """The response at the centres of blobs of scale ``s0``, given as pixel indices.

        It is the nearest sample, divided by what a Gaussian blob loses over that distance.
        """
        row, col = row / self.step + BORDER, col / self.step + BORDER
        near_row, near_col = row.round(), col.round()
        _, rows, cols = self.response.shape
        nearest = self.response.take((index * rows + near_row.long()) * cols + near_col.long())
        away = ((row - near_row) ** 2 + (col - near_col) ** 2) * (self.step**2 / (self.s + s0))
        return nearest / falloff(away.to(nearest.dtype).clamp_(max=0.4))

    def between(self, index: Tensor, row: Tensor, col: Tensor) -> Tensor:
        """The response anywhere, by linear interpolation."""
        shift = BORDER + 0.5
        return sample(self.response, index, row / self.step + shift, col / self.step + shift)


def falloff(away: Tensor) -> Tensor:
    """A Gaussian blob's relative response at a squared distance of ``away`` times ``s + s0``."""
    return (1 - away) * (-away).exp()


def hessian_pyramid(
    images: Tensor, scales: Sequence[float], kind: Kernel = "discrete", aspect: float = 1.0
) -> list[Level]:
    """``s² (Lxx Lyy - Lxy²)`` of finite ``(B, H, W)`` images, mirrored at their edges.

    The response is positive on bright blobs only. ``aspect`` is a pixel's height over its width,
    and ``scales`` rise.
    """
    steps = [coarsest_step(s / max(aspect, 1 / aspect)) for s in scales]
    reach = 4.5 * math.sqrt(scales[-1] * max(aspect, 1 / aspect))
    margin = steps[-1] * (math.ceil(reach / steps[-1]) + BORDER + 9)
    copy, copy_step, origin = mirrored(images, (margin, margin), (margin, margin)), 1, -margin
    levels = []
    for s, step in zip(scales, steps, strict=True):
        while 2 * copy_step < step:
            copy, copy_step, origin = _halved(copy, copy_step, origin)
        down, along = kernels(s / aspect, kind, copy_step), kernels(s * aspect, kind, copy_step)
        stride, start = step // copy_step, (-BORDER * step - origin) // copy_step
        window = [
            slice(start - half, start + ((side - 1) // step + 2 * BORDER + 1) * stride + half + 1)
            for side, half in zip(
                images.shape[1:], (len(down[0]) // 2, len(along[0]) // 2), strict=True
            )
        ]
        part = copy[:, window[0], window[1]]
        response = correlate_valid(part, -s * down[0], along[2], stride).clamp_(min=0)
        response.mul_(correlate_valid(part, -s * down[2], along[0], stride))
        mixed = correlate_valid(part, s * down[1], along[1], stride)
        levels.append(Level(s, step, response.addcmul_(mixed, mixed, value=-1)))
    return levels


def coarsest_step(s: float) -> int:
    """The decimation at which a scale is kept."""
    return 2 ** max(0, math.floor(math.log(s / _LEAST_VARIANCE, 4)))


def _halved(copy: Tensor, step: int, origin: int) -> tuple[Tensor, int, int]:
    """The next decimated copy, its step, and the pixel of its first value."""
    kernel = gaussian_kernel(math.sqrt(_COPY_VARIANCE * (4 if step == 1 else 3)), 4.5)
    half = len(kernel) // 2
    skip = (origin // step + half) % 2
    return (
        correlate_valid(copy[:, skip:, skip:], kernel, kernel, 2),
        2 * step,
        origin + (half + skip) * step,
    )
