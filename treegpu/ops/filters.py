"""Separable filters, computed as products with banded matrices.

That form costs about the same for any kernel length, decimates for free, and on a CPU is many
times faster than a single-channel ``conv2d``.
"""

import math

import torch
from torch import Tensor

from treegpu.ops.devices import full_precision
from treegpu.ops.indices import ratio

_BLOCK = 32


def gaussian_kernel(sigma_px: float, truncate: float = 3.0) -> Tensor:
    """A sampled Gaussian that sums to 1, in float64 on the CPU."""
    radius = int(truncate * sigma_px + 0.5)
    offsets = torch.arange(-radius, radius + 1, dtype=torch.float64)
    return (-0.5 * (offsets / max(sigma_px, 1e-6)) ** 2).softmax(0)


def mirrored(image: Tensor, rows: tuple[int, int], cols: tuple[int, int]) -> Tensor:
    """Extend ``(..., H, W)`` by any amounts before and after, as SciPy's ``reflect`` does."""
    for dim, (before, after) in ((-1, cols), (-2, rows)):
        side = image.shape[dim]
        index = torch.arange(-before, side + after, device=image.device) % (2 * side)
        index = torch.minimum(index, 2 * side - 1 - index)
        ends = (image.index_select(dim, part) for part in (index[:before], index[before + side :]))
        image = torch.cat([next(ends), image, next(ends)], dim)
    return image


def correlate_valid(image: Tensor, down: Tensor, along: Tensor, stride: int = 1) -> Tensor:
    """Correlate ``(..., H, W)`` with the outer product of two kernels, where it fits wholly.

    The kernels are on the CPU, and the image must be finite. Every ``stride``-th result is kept.
    """
    *lead, rows, cols = image.shape
    with full_precision():
        across = _correlate_and_transpose(image.reshape(-1, cols), along, stride)
        result = _correlate_and_transpose(across.reshape(-1, rows), down, stride)
    result = result.reshape(len(result), len(across), -1).permute(2, 0, 1)
    return result.reshape(*lead, *result.shape[1:]).contiguous()


def _correlate_and_transpose(lines: Tensor, kernel: Tensor, stride: int) -> Tensor:
    """``(N, W)`` to ``(W', N)``."""
    count = (lines.shape[1] - len(kernel)) // stride + 1
    block = min(count, _BLOCK // stride)
    span = (block - 1) * stride + len(kernel)
    band = torch.zeros(block, span, dtype=lines.dtype)
    band.as_strided((block, len(kernel)), (span + stride, 1)).copy_(kernel)
    band = band.to(lines.device)
    blocks, rest = divmod(count, block)
    result = lines.new_empty(count, len(lines))
    windows = lines.unfold(1, span, block * stride).permute(1, 2, 0)
    whole = result[: blocks * block].view(blocks, block, -1)
    torch.bmm(band.expand(blocks, -1, -1), windows, out=whole)
    if rest:
        tail = lines[:, blocks * block * stride :][:, : (rest - 1) * stride + len(kernel)]
        torch.mm(band[:rest, : tail.shape[1]], tail.T, out=result[blocks * block :])
    return result


def box_sums(image: Tensor, side: int) -> Tensor:
    """The sums of ``(..., H, W)`` over each square that fits wholly, by doubling runs."""
    for dim in (-2, -1):
        run, length = image, 1
        for bit in f"{side:b}"[1:]:
            count = run.shape[dim] - length
            run, length = run.narrow(dim, 0, count) + run.narrow(dim, length, count), 2 * length
            if bit == "1":
                run = run.narrow(dim, 0, count - 1).add_(image.narrow(dim, length, count - 1))
                length += 1
        image = run
    return image


def gaussian_sums(image: Tensor, sigma_px: tuple[float, float]) -> Tensor:
    """``(2, ..., H, W)``: Gaussian-weighted sums of the finite values, and of their weights."""
    known = image.isfinite()
    down, along = (gaussian_kernel(sigma) for sigma in sigma_px)
    margins = (len(along) // 2,) * 2 + (len(down) // 2,) * 2
    terms = (torch.where(known, image, 0), known.to(image.dtype))
    padded = (torch.nn.functional.pad(term, margins) for term in terms)
    return torch.stack([correlate_valid(term, down, along) for term in padded])


def gaussian_mean(image: Tensor, sigma_px: tuple[float, float]) -> Tensor:
    """The Gaussian-weighted mean of the finite values around each pixel of ``(..., H, W)``.

    ``sigma_px`` is along rows, then columns. The result is NaN where no value is in reach.
    """
    sums = gaussian_sums(image, sigma_px)
    return sums[0] / sums[1]


def roughness(light: Tensor, sigma_px: tuple[float, float]) -> Tensor:
    """The fine variation of ``(..., H, W)`` within ``sigma_px``, as a share of its local mean."""
    detail = light - gaussian_mean(light, (sigma_px[0] / 2, sigma_px[1] / 2))
    return ratio(
        gaussian_mean(detail.square(), sigma_px).sqrt(), gaussian_mean(light, sigma_px).abs()
    )


def filled(image: Tensor, reach_px: float) -> Tensor:
    """Continue an image smoothly into its NaNs, so that filters meet no edge there.

    Pixels more than ``reach_px`` from any value become 0.
    """
    if image.sum().isfinite():
        return image
    wide = max(reach_px / 3, 2)
    sigmas = (1.5, math.sqrt(1.5 * wide), wide)
    sums = sum(0.02**k * gaussian_sums(image, (sigma, sigma)) for k, sigma in enumerate(sigmas))
    assert isinstance(sums, Tensor)
    return torch.where(image.isfinite(), image, (sums[0] / sums[1]).nan_to_num(0, 0, 0))


def sample(images: Tensor, index: Tensor, row: Tensor, col: Tensor) -> Tensor:
    """Interpolate ``(B, H, W)`` bilinearly at positions, with the first pixel's centre at 0.5.

    The three index tensors broadcast together. Beyond the edge, the edge's values continue.
    """
    _, rows, cols = images.shape
    row, col = (row - 0.5).clamp(0, rows - 1), (col - 0.5).clamp(0, cols - 1)
    top, left = row.long(), col.long()
    corner = (index * rows + top) * cols + left
    below, right = (top < rows - 1) * cols, (left < cols - 1).long()
    down, along = (row - top).to(images.dtype), (col - left).to(images.dtype)
    upper = torch.lerp(images.take(corner), images.take(corner + right), along)
    lower = torch.lerp(images.take(corner + below), images.take(corner + below + right), along)
    return torch.lerp(upper, lower, down)
