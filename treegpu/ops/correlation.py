"""Normalised cross-correlation with many templates, by FFT in cache-sized blocks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.filters import correlate_valid, mirrored

# A window is flat if its variance is this small a share of its mean square, or of its block's.
_FLAT_IN_WINDOW = 1e-5
_FLAT_IN_BLOCK = 1e-7
_LEAST_OVERLAP = 0.5


def check_template(template: Tensor) -> None:
    """Refuse a template that is not an odd square of finite, varying values."""
    if template.ndim != 2 or len(template) != template.shape[1] or len(template) % 2 == 0:
        raise InputError(f"a template has shape {tuple(template.shape)}; give an odd square.")
    if (
        not template.isfinite().all()
        or not template.std(correction=0) > 1e-6 * template.abs().max()
    ):
        raise InputError(
            "a template is flat or holds NaN, so nothing can match it; "
            "give it contrast between the crown and the ground."
        )


def match_templates(images: Tensor, groups: Sequence[Tensor]) -> Tensor:
    """The best correlation within each group of templates (Ghyselbrecht 2023, equation 2.5).

    Args:
        images: ``(B, H, W)``, mirrored at the edges. A window with NaNs is compared on the rest
            of its pixels, and scores 0 if those are under half.
        groups: Each ``(T, side, side)``, with an odd side.

    Returns:
        ``(G, B, H, W)`` scores in [-1, 1] for templates centred on each pixel; 0 on flat windows.
    """
    scores = images.new_empty(len(groups), *images.shape)
    for place, group, values in _blocks(images, groups):
        scores[group][place] = values
    return scores


def best_match(images: Tensor, groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The maximum of :func:`match_templates` over its groups, and that group's number."""
    best, which = torch.full_like(images, -2), torch.zeros_like(images, dtype=torch.int16)
    for place, group, values in _blocks(images, groups):
        which[place].masked_fill_(values > best[place], group)
        best[place].clamp_(min=values)
    return best, which


def _blocks(
    images: Tensor, groups: Sequence[Tensor]
) -> Iterator[tuple[tuple[slice, ...], int, Tensor]]:
    radius = max(group.shape[-1] for group in groups) // 2
    cpu = images.device.type == "cpu"
    size = [_block_side(side, radius, 256 if cpu else 1024) for side in images.shape[1:]]
    bank = [_Group(group.to(images), radius, size) for group in groups]
    padded = mirrored(images, (radius, radius), (radius, radius))
    gaps = not bool(images.sum().isfinite())
    together = max(1, chunk_numbers(images.device) // (16 * math.prod(size)))
    for batch in chunks(len(images), together):
        for rows in chunks(images.shape[1], size[0] - 2 * radius):
            for cols in chunks(images.shape[2], size[1] - 2 * radius):
                values = padded[
                    batch, rows.start : rows.stop + 2 * radius, cols.start : cols.stop + 2 * radius
                ]
                block = _Block(values, radius, size, gaps and bool(values.isnan().any()))
                for number, group in enumerate(bank):
                    yield (batch, rows, cols), number, block.score(group)


def _block_side(side: int, radius: int, usual: int) -> int:
    """The quick FFT length that covers a side with the least work."""
    lengths = [factor * 2**power for power in range(3, 13) for factor in (4, 5, 6)]
    fitting = [n for n in lengths if 2 * radius + 8 <= n <= max(1.25 * usual, 8 * radius)]
    return min(fitting, key=lambda n: (math.ceil(side / (n - 2 * radius)) * (n + 8), n))


class _Group:
    """Templates of zero mean and unit norm, and their spectra."""

    def __init__(self, templates: Tensor, radius: int, size: list[int]) -> None:
        self.side, self.size = templates.shape[-1], size
        self.inset = radius - self.side // 2
        centred = templates - templates.mean((1, 2), keepdim=True)
        self.templates = centred / centred.square().sum((1, 2), keepdim=True).sqrt()
        self.spectra = self.transform(self.templates)

    def transform(self, kernels: Tensor) -> Tensor:
        moved = F.pad(kernels, (self.inset, 0, self.inset, 0))
        return torch.fft.rfft2(moved, self.size).conj().resolve_conj()[:, None]


class _Block:
    """Part of some images. Its transform and window sums serve every template."""

    def __init__(self, values: Tensor, radius: int, size: list[int], gaps: bool) -> None:
        self.size, self.shape = size, [side - 2 * radius for side in values.shape[1:]]
        self.known = values.isfinite().to(values.dtype) if gaps else None
        self.values = (values - values.nanmean((1, 2), keepdim=True)).nan_to_num_(0)
        self.powers = torch.stack([self.values, self.values.square()])
        self.floor = _FLAT_IN_BLOCK * self.powers[1].mean((1, 2), keepdim=True)
        self.spectrum = torch.fft.rfft2(self.values, size)
        self.windows: dict[int, tuple[Tensor, Tensor, Tensor | float]] = {}

    def score(self, group: _Group) -> Tensor:
        if group.side not in self.windows:
            self.windows[group.side] = self._window(group)
        mean, weight, count = self.windows[group.side]
        products = self._back(self.spectrum * group.spectra)
        if self.known is not None:
            mask = torch.fft.rfft2(self.known, self.size)
            total = self._back(mask * group.spectra)
            norm = self._back(mask * group.transform(group.templates**2)) - total**2 / count
            products = (products - total * mean) * torch.where(norm > 1e-3, norm.rsqrt(), 0)
        best = products[0] if len(products) == 1 else products.amax(0)
        return (best * weight).clamp_(-1, 1)

    def _window(self, group: _Group) -> tuple[Tensor, Tensor, Tensor | float]:
        """Each window's mean, the inverse of its centred norm, and its number of pixels."""
        box, area = torch.ones(group.side), group.side**2
        inner: tuple[Any, ...] = (
            ...,
            *(slice(group.inset, group.inset + n + group.side - 1) for n in self.shape),
        )
        sums = correlate_valid(self.powers[inner], box, box)
        count: Tensor | float = area
        if self.known is not None:
            count = correlate_valid(self.known[inner], box, box).clamp_(min=1)
        mean = sums[0] / count
        scatter = torch.addcmul(sums[1], mean, sums[0], value=-1)
        varied = scatter > torch.add(self.floor * area, sums[1], alpha=_FLAT_IN_WINDOW)
        if self.known is not None:
            varied &= count >= _LEAST_OVERLAP * area
        return mean, torch.where(varied, scatter.rsqrt_(), 0), count

    def _back(self, spectra: Tensor) -> Tensor:
        return torch.fft.irfft2(spectra, self.size)[..., : self.shape[0], : self.shape[1]]
