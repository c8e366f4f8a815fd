"""How the solvers store sub-pixels and pixels, and move values between the two.

Sub-pixel values are ``(..., N)``, folded into strips. Pixel values are ``(..., P)``.
"""

import math
from abc import ABC, abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.ops.strips import LANES, Strips
from treegpu.srm.footprint import Footprint


class Layout(ABC):
    """The storage order of one footprint."""

    strips: Strips
    owner: Tensor  # (N,) each sub-pixel's pixel
    members: Tensor  # (P,) the number of sub-pixels in each pixel

    @abstractmethod
    def fold_pixels(self, image: Tensor) -> Tensor:
        """``(..., H, W)`` to ``(..., P)``, with NaN for the pixels that only pad."""

    @abstractmethod
    def pool(self, fine: Tensor) -> Tensor:
        """Sum each pixel's sub-pixels."""

    @abstractmethod
    def spread(self, coarse: Tensor) -> Tensor:
        """Give each sub-pixel its pixel's value."""

    def spread_addcmul(self, coarse: Tensor, fine: Tensor, factor: Tensor, out: Tensor) -> None:
        """Write ``spread(coarse) + fine * factor``, for ``(L, B, ...)`` and a ``(B, 1)`` factor."""
        torch.gather(coarse, -1, self.owner.expand(out.shape), out=out).addcmul_(fine, factor)


class NestedLayout(Layout):
    """An integer scale, where pooling and spreading are reshapes."""

    def __init__(self, footprint: Footprint, radius: int, device: torch.device) -> None:
        self.scale = scale = footprint.extent
        rows, cols = footprint.image_shape
        height = max(math.ceil(rows / LANES), math.ceil(radius / scale))
        self.pixels = Strips(rows, cols, height)
        self.strips = Strips(*footprint.shape, height * scale)
        self.owner = self.spread(torch.arange(self.pixels.size, device=device))
        self.members = torch.full((self.pixels.size,), scale**2, device=device)

    def fold_pixels(self, image: Tensor) -> Tensor:
        return self.pixels.fold(image, math.nan)

    def pool(self, fine: Tensor) -> Tensor:
        rows = fine.reshape(-1, self.scale, self.strips.cols * LANES).sum(1)
        return rows.reshape(-1, self.scale, LANES).sum(1).reshape(*fine.shape[:-1], -1)

    def spread(self, coarse: Tensor) -> Tensor:
        return self._widen(coarse).repeat_interleave(self.scale, -2).flatten(-3)

    def spread_addcmul(self, coarse: Tensor, fine: Tensor, factor: Tensor, out: Tensor) -> None:
        blocks = (*fine.shape[:-1], self.pixels.height, self.scale, -1)
        factor = factor[..., None, None]
        torch.addcmul(self._widen(coarse), fine.view(blocks), factor, out=out.view(blocks))

    def _widen(self, coarse: Tensor) -> Tensor:
        """One row of sub-pixels for each row of pixels."""
        wide = coarse.reshape(-1, 1, LANES).expand(-1, self.scale, -1)
        return wide.reshape(*coarse.shape[:-1], self.pixels.height, 1, -1)


class GeneralLayout(Layout):
    """Any footprint. One extra, empty pixel owns the sub-pixels that lie off the image."""

    def __init__(self, footprint: Footprint, radius: int, device: torch.device) -> None:
        assert footprint.owner is not None
        rows, cols = footprint.shape
        self.strips = Strips(rows, cols, max(math.ceil(rows / LANES), radius))
        outside = math.prod(footprint.image_shape)
        owner = self.strips.fold(footprint.owner, -1)
        sites = (owner >= 0).nonzero()[:, 0]
        pixel, order = owner[sites].sort(stable=True)
        members = pixel.bincount(minlength=outside + 1)
        rank = torch.arange(len(pixel)) - (members.cumsum(0) - members)[pixel]
        # Pooling gathers through this table, as a scatter-add would vary between runs on CUDA.
        table = torch.full((max(1, int(members.max())), outside + 1), -1)
        table[rank, pixel] = sites[order]
        self.table = table.clamp(min=0).to(device)
        self.listed = (table >= 0).to(device)
        self.owner = torch.where(owner < 0, outside, owner).to(device)
        self.members = members.to(device)

    def fold_pixels(self, image: Tensor) -> Tensor:
        return F.pad(image.flatten(-2), (0, 1), value=math.nan)

    def pool(self, fine: Tensor) -> Tensor:
        gathered = _take(fine, self.table.flatten()).unflatten(-1, self.table.shape)
        return gathered.mul_(self.listed).sum(-2)

    def spread(self, coarse: Tensor) -> Tensor:
        return _take(coarse, self.owner)


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def layout_of(footprint: Footprint, radius: int, device: torch.device) -> Layout:
    """The layout for a footprint, with strips tall enough for a window of ``radius``."""
    kind = NestedLayout if footprint.owner is None else GeneralLayout
    return kind(footprint, radius, device)
