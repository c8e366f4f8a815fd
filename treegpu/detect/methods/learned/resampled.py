"""What both networks do: detect at a pixel size of their own."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from treegpu.detect import outlines
from treegpu.detect.base import Detector
from treegpu.detect.model import Model
from treegpu.detect.trees import Trees
from treegpu.errors import InputError, warn
from treegpu.ops.filters import sample
from treegpu.ops.moments import Moments
from treegpu.ops.resampling import rescaled

# Training varies the scale by more than this, so pixels this near a network's stay as they are.
_LIKE_PIXELS = 0.05
# An image is read with at least this many pixels along each of the network's.
_READING_DETAIL = 1.5


def zoom(pixel_m: tuple[float, float], wanted_m: float) -> tuple[float, float]:
    """How many of an image's pixels make one of a network's, down and across."""
    down, across = (wanted_m / side for side in pixel_m)
    return (1, 1) if max(abs(down - 1), abs(across - 1)) < _LIKE_PIXELS else (down, across)


def has_detail(images: Tensor, trees: Trees) -> Tensor:
    """Which trees lie on ground that varies at all. What a network sees in a blank is chance."""
    steps, bands = images.new_tensor([-4.0, -1.0, 0.0, 1.0, 4.0]), images.shape[1]
    plane = trees.image * bands + torch.arange(bands, device=images.device)[:, None, None, None]
    around = sample(
        images.flatten(0, 1), plane, trees.row + steps[:, None, None], trees.col + steps[:, None]
    )
    middle = around[:, 2:3, 2:3]
    return ((around - middle).abs() > 1e-5 * middle.abs()).flatten(0, 2).any(0)


class ResampledDetector(Detector):
    """A detector whose instances hold images at its network's working pixel size."""

    @classmethod
    def working_pixel_m(cls, model: Model, pixel_m: float) -> float:
        """What an image with pixels of that side is resampled to."""
        raise NotImplementedError

    @classmethod
    def coarsest_pixel_m(cls, model: Model) -> float:
        """Coarser images are refused."""
        raise NotImplementedError

    @classmethod
    def reading_pixel_m(cls, model: Model, pixel_m: float) -> float:
        return max(pixel_m, cls.working_pixel_m(model, pixel_m) / _READING_DETAIL)

    @classmethod
    def working_grid(
        cls, model: Model, pixel_m: tuple[float, float]
    ) -> tuple[tuple[float, float], tuple[float, float]]:
        """The zoom from an image's pixels, and the working pixel's height and width."""
        factors = zoom(pixel_m, cls.working_pixel_m(model, math.sqrt(math.prod(pixel_m))))
        return factors, (pixel_m[0] * factors[0], pixel_m[1] * factors[1])

    @classmethod
    def check_pixels(cls, model: Model, pixel_m: tuple[float, float]) -> None:
        """Refuse pixels far too coarse for the network, and warn of others it has not seen."""
        if model.network is None:
            return
        side_m, (finest_m, coarsest_m) = math.sqrt(math.prod(pixel_m)), model.network.pixel_range_m
        if side_m > cls.coarsest_pixel_m(model):
            raise InputError(
                f"pixels of {side_m:.3g} m are too coarse for a model made for {finest_m:.2g} to "
                f"{coarsest_m:.2g} m; correct the pixel size, fit a model on such images, "
                "or use srm."
            )
        if not 0.97 * finest_m <= side_m <= 1.03 * coarsest_m:
            warn(
                f"the pixels are {side_m:.2g} m, and the model is known to work from "
                f"{finest_m:.2g} to {coarsest_m:.2g} m; check the map, or fit on a few labelled "
                "tiles."
            )

    @classmethod
    def find(
        cls,
        images: Tensor,
        pixel_m: tuple[float, float],
        bands: Sequence[str],
        model: Model,
        moments: Moments | None,
        origin: tuple[int, int],
        grow: bool,
    ) -> Trees:
        """Detect at the working pixel size, and put the trees back on the images' own pixels."""
        cls.check_pixels(model, pixel_m)
        factors, working_m = cls.working_grid(model, pixel_m)
        align_px = cls.alignment_px(model.settings, working_m)
        # Band by band, as the copies that resampling makes would set a tile's peak memory.
        planes = [
            rescaled(images[:, band], factors, origin, align_px) for band in range(images.shape[1])
        ]
        resampled, corner = torch.stack([plane for plane, _ in planes], 1), planes[0][1]
        del planes
        if cls.uses_moments:
            moments = moments or Moments.of(images)
        trees = cls(resampled, working_m, bands, model, moments).detect(grow)
        rows, cols = images.shape[2:]
        row = (trees.row * factors[0] + corner[0]).clamp_(0.01, rows - 0.01)
        col = (trees.col * factors[1] + corner[1]).clamp_(0.01, cols - 0.01)
        trees = replace(trees, row=row, col=col)
        trees = trees[images[trees.image, :, row.long(), col.long()].isfinite().all(1)]
        if trees.radii_m is None:
            return trees
        # The last working pixel may reach beyond the image.
        radii = outlines.clip_to_image(trees.radii_m, trees, pixel_m, (rows, cols))
        return outlines.with_outlines(trees, radii)
