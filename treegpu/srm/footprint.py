"""Which pixel each sub-pixel belongs to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from affine import Affine
from torch import Tensor


def covering(image_shape: Sequence[int], lattice: Affine) -> tuple[Affine, tuple[int, int]]:
    """The transform and shape of the part of a lattice whose cell centres can lie on an image."""
    rows, cols = image_shape
    col, row = zip(*(~lattice @ (x, y) for x in (0, cols) for y in (0, rows)), strict=True)
    left, right, top, bottom = (
        math.ceil(edge - 0.5 - 1e-6) for edge in (min(col), max(col), min(row), max(row))
    )
    return lattice @ Affine.translation(left, top), (bottom - top, right - left)


@dataclass(frozen=True, eq=False)
class Footprint:
    """A fine grid laid over an image. Build one with :meth:`scaled` or :meth:`from_affine`.

    Attributes:
        image_shape: Rows and columns of the image.
        shape: Rows and columns of the fine grid.
        to_pixels: From a (column, row) position on the fine grid to one on the image.
        extent: Sub-pixels this many rows or columns apart never share a pixel.
        owner: Each sub-pixel's flat pixel index, -1 off the image. None where the grid divides
            every pixel into ``extent`` by ``extent`` sub-pixels.
        origin: For a crop, its place in the whole grid, so that it takes the same random draws.
    """

    image_shape: tuple[int, int]
    shape: tuple[int, int]
    to_pixels: Affine
    extent: int
    owner: Tensor | None = None
    origin: tuple[int, int] = (0, 0)

    @classmethod
    def scaled(
        cls, image_shape: Sequence[int], scale: float, rotation_deg: float = 0
    ) -> "Footprint":
        """A grid ``scale`` times finer than the image's, turned clockwise about its corner."""
        rows, cols = image_shape
        to_pixels, shape = covering(
            image_shape, Affine.rotation(rotation_deg) @ Affine.scale(1 / scale)
        )
        if scale == int(scale) and not rotation_deg:
            return cls((rows, cols), shape, to_pixels, int(scale))
        return cls.from_affine(image_shape, shape, tuple(to_pixels))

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
        extent = math.floor(span + 1e-6) + 1
        return cls((rows, cols), (fine_rows, fine_cols), Affine(a, b, c, d, e, f), extent, owner)

    def crop(
        self, top: int, left: int, shape: tuple[int, int]
    ) -> tuple["Footprint", tuple[slice, slice]]:
        """The footprint of a window of the image, and that window's part of the fine grid."""
        return cropped(self.to_pixels, self.shape, top, left, shape)

    def pool(self, values: Tensor) -> Tensor:
        """Each pixel's float64 mean of the finite values in ``(C, *shape)``, or else NaN."""
        pixels = math.prod(self.image_shape)
        owner = self.spread(torch.arange(pixels).reshape(self.image_shape), pixels).flatten()
        # On the CPU, where a floating-point scatter-add is repeatable.
        flat = values.flatten(1).cpu().double()
        terms = torch.stack([flat.nan_to_num(0, 0, 0), flat.isfinite()])
        sums = terms.new_zeros(2, len(flat), pixels + 1).index_add_(2, owner, terms)[..., :-1]
        return (sums[0] / sums[1]).unflatten(1, self.image_shape).to(values.device)

    def spread(self, values: Tensor, fill: float = 0) -> Tensor:
        """Give each sub-pixel its pixel's value: ``(..., H, W)`` to ``(..., *shape)``."""
        if self.owner is None:
            return values.repeat_interleave(self.extent, -1).repeat_interleave(self.extent, -2)
        owner = self.owner.to(values.device)
        return values.flatten(-2)[..., owner.clamp(min=0)].masked_fill(owner < 0, fill)


def cropped(
    to_pixels: Affine, fine_shape: tuple[int, int], top: int, left: int, shape: tuple[int, int]
) -> tuple[Footprint, tuple[slice, slice]]:
    """As :meth:`Footprint.crop`, for a grid too large to have a footprint of its own."""
    moved = Affine.translation(-left, -top) @ to_pixels
    corner, size = covering(shape, moved)
    first_col, first_row = (round(value) for value in ~moved @ corner @ (0, 0))
    rows = slice(max(0, first_row), min(fine_shape[0], first_row + size[0]))
    cols = slice(max(0, first_col), min(fine_shape[1], first_col + size[1]))
    size = rows.stop - rows.start, cols.stop - cols.start
    part = Footprint.from_affine(
        shape, size, tuple(moved @ Affine.translation(cols.start, rows.start))
    )
    return replace(part, origin=(rows.start, cols.start)), (rows, cols)
