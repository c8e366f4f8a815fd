"""Which pixel each sub-pixel belongs to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Footprint:
    """A fine grid laid over an image. Build one with :meth:`scaled` or :meth:`from_affine`.

    Attributes:
        image_shape: Rows and columns of the image.
        shape: Rows and columns of the fine grid.
        extent: Sub-pixels this many rows or columns apart never share a pixel.
        owner: Each sub-pixel's flat pixel index, -1 off the image. None where the grid divides
            every pixel into ``extent`` by ``extent`` sub-pixels.
    """

    image_shape: tuple[int, int]
    shape: tuple[int, int]
    extent: int
    owner: Tensor | None = None

    @classmethod
    def scaled(cls, image_shape: Sequence[int], scale: float) -> "Footprint":
        """The grid that shares the image's corner and axes, ``scale`` times finer."""
        rows, cols = image_shape
        if scale == int(scale):
            return cls((rows, cols), (rows * int(scale), cols * int(scale)), int(scale))
        shape = [math.ceil(side * scale - 0.5) for side in image_shape]
        return cls.from_affine(image_shape, shape, (1 / scale, 0, 0, 0, 1 / scale, 0))

    @classmethod
    def from_affine(
        cls, image_shape: Sequence[int], shape: Sequence[int], affine: Sequence[float]
    ) -> "Footprint":
        """Any grid: a sub-pixel belongs to the pixel holding its centre (Mahour 2018, eq. 3.1).

        Args:
            image_shape: Rows and columns of the image.
            shape: Rows and columns of the fine grid, which should cover whole pixels.
            affine: ``(a, b, c, d, e, f)``, taking a fine position to the image's column
                ``a col + b row + c`` and row ``d col + e row + f``.
        """
        (rows, cols), (fine_rows, fine_cols) = image_shape, shape
        a, b, c, d, e, f = tuple(affine)[:6]
        y = torch.arange(fine_rows, dtype=torch.float64)[:, None] + 0.5
        x = torch.arange(fine_cols, dtype=torch.float64) + 0.5
        # The nudge sends every centre that lies on a border the same way.
        col = (a * x + (b * y + c + 1e-9)).floor_().long()
        row = (d * x + (e * y + f + 1e-9)).floor_().long()
        inside = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
        owner = torch.where(inside, row * cols + col, -1)

        nested = cls.scaled(image_shape, max(1, fine_rows // rows))
        if nested.shape == (fine_rows, fine_cols):
            pixels = torch.arange(rows * cols).reshape(rows, cols)
            if torch.equal(nested.spread(pixels), owner):
                return nested
        span = max(abs(e) + abs(b), abs(d) + abs(a)) / abs(a * e - b * d)
        return cls((rows, cols), (fine_rows, fine_cols), math.floor(span + 1e-6) + 1, owner)

    def spread(self, values: Tensor, fill: float = 0) -> Tensor:
        """Give each sub-pixel its pixel's value: ``(..., H, W)`` to ``(..., *shape)``."""
        if self.owner is None:
            return values.repeat_interleave(self.extent, -1).repeat_interleave(self.extent, -2)
        owner = self.owner.to(values.device)
        return values.flatten(-2)[..., owner.clamp(min=0)].masked_fill(owner < 0, fill)
