"""Normalised cross-correlation with many templates, by FFT in cache-sized blocks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.filters import box_sums, mirrored

# A window is flat if its variance is this small a share of its mean square, or of its block's.
_FLAT_IN_WINDOW = 1e-5
_FLAT_IN_BLOCK = 1e-7
_LEAST_OVERLAP = 0.5
_BLOCK_PX = 160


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
    for place, values in _blocks(images, groups):
        scores[:, *place] = values
    return scores


def best_match(images: Tensor, groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The maximum of :func:`match_templates` over its groups, and that group's number."""
    best, which = torch.empty_like(images), torch.empty_like(images, dtype=torch.int16)
    numbers = torch.arange(len(groups), 0, -1, device=images.device).to(images.dtype)
    for place, values in _blocks(images, groups):
        best[place] = top = values.amax(0)
        # This is argmax, which is itself many times slower along the first axis.
        which[place] = len(groups) - values.ge_(top).mul_(numbers.view(-1, 1, 1, 1)).amax(0)
    return best, which


def _blocks(images: Tensor, groups: Sequence[Tensor]) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
    """Each part's place and scores. Blocks side by side go through together, as a batch."""
    radius, budget = (
        max(group.shape[-1] for group in groups) // 2,
        chunk_numbers(images.device) // 2,
    )
    usual = _BLOCK_PX if images.device.type == "cpu" else 5 * _BLOCK_PX
    size = [_block_side(side, radius, usual) for side in images.shape[1:]]
    bank = [_Group(group.to(images), radius, size) for group in groups]
    step, together = size[1] - 2 * radius, max(1, budget // math.prod(size))
    padded = mirrored(images, (radius, radius), (radius, radius + -images.shape[2] % step))
    gaps = not bool(images.sum().isfinite())
    for batch in chunks(len(images), max(1, together // math.ceil(images.shape[2] / step))):
        for rows in chunks(images.shape[1], size[0] - 2 * radius):
            blocks = padded[batch, rows.start : rows.stop + 2 * radius].unfold(2, size[1], step)
            for cols in chunks(images.shape[2], together * step):
                values = blocks[:, :, cols.start // step : cols.start // step + together]
                count, values = len(values), values.transpose(1, 2).flatten(0, 1)
                block = _Block(values, radius, size, gaps and bool(values.isnan().any()))
                scores = values.new_empty(len(bank), len(values), *block.shape)
                for number, group in enumerate(bank):
                    block.score(group, scores[number])
                strip = scores.clamp_(-1, 1).unflatten(1, (count, -1)).transpose(2, 3).flatten(3)
                yield (batch, rows, cols), strip[..., : cols.stop - cols.start]


def _block_side(side: int, radius: int, usual: int) -> int:
    """The quick FFT length that covers a side with the least work."""
    lengths = [factor * 2**power for power in range(3, 13) for factor in (4, 5, 6)]
    # Long powers of two make the columns of a transform fight over the same lines of cache.
    lengths = [n for n in lengths if n % 256 or n > 4096]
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
        """Two kernels share each spectrum, and come back as its real and imaginary parts."""
        moved = F.pad(kernels, (self.inset, 0, self.inset, 0))
        moved = torch.cat([moved, moved[-1:]]) if len(moved) % 2 else moved
        pairs = torch.complex(moved[0::2], -moved[1::2])
        return torch.fft.fft2(pairs, self.size, norm="forward").conj().resolve_conj()[:, None]


class _Block:
    """Part of some images. Its transform and window sums serve every template."""

    def __init__(self, values: Tensor, radius: int, size: list[int], gaps: bool) -> None:
        self.size, self.shape = size, [side - 2 * radius for side in values.shape[1:]]
        self.known = values.isfinite().to(values.dtype) if gaps else None
        if gaps:
            self.values = (values - values.nanmean((1, 2), keepdim=True)).nan_to_num_(0)
        else:
            self.values = values - values.mean((1, 2), keepdim=True)
        self.powers = torch.stack([self.values, self.values.square()])
        self.floor = _FLAT_IN_BLOCK * self.powers[1].mean((1, 2), keepdim=True)
        self.spectrum = torch.fft.fft2(self.values, size)
        self.windows: dict[int, tuple[Tensor, Tensor, Tensor | float]] = {}

    def score(self, group: _Group, out: Tensor) -> None:
        if group.side not in self.windows:
            self.windows[group.side] = self._window(group)
        mean, weight, count = self.windows[group.side]
        products = self._back(self.spectrum * group.spectra)
        if self.known is not None:
            assert isinstance(count, Tensor)
            mask = torch.fft.fft2(self.known, self.size)
            total = self._back(mask * group.spectra)
            norm = self._back(mask * group.transform(group.templates**2))
            norm -= total**2 / count[..., None]
            products -= total * mean[..., None]
            products *= torch.where(norm > 1e-3, norm.rsqrt(), 0)
        best = products[0] if len(products) == 1 else products.amax(0)
        torch.maximum(best[..., 0], best[..., 1], out=out).mul_(weight)

    def _window(self, group: _Group) -> tuple[Tensor, Tensor, Tensor | float]:
        """Each window's mean, the inverse of its centred norm, and its number of pixels."""
        area = group.side**2
        inner: tuple[Any, ...] = (
            ...,
            *(slice(group.inset, group.inset + n + group.side - 1) for n in self.shape),
        )
        sums = box_sums(self.powers[inner], group.side)
        count: Tensor | float = area
        if self.known is not None:
            count = box_sums(self.known[inner], group.side).clamp(min=1)
        mean = sums[0] / count
        scatter = torch.addcmul(sums[1], mean, sums[0], value=-1)
        varied = torch.add(self.floor * area, sums[1], alpha=_FLAT_IN_WINDOW).lt_(scatter)
        if self.known is not None:
            varied *= count >= _LEAST_OVERLAP * area
        return (
            mean,
            scatter.clamp_(min=torch.finfo(scatter.dtype).tiny).rsqrt_().mul_(varied),
            count,
        )

    def _back(self, spectra: Tensor) -> Tensor:
        """``(pairs, B, rows, cols, 2)``."""
        products = torch.view_as_real(torch.fft.ifft2(spectra, norm="forward"))
        return products[..., : self.shape[0], : self.shape[1], :]
