"""Random crops of labelled images, as other sensors might have seen them.

Crops are cut on the host from torch's global generator, which kornia draws from; the training
forks and seeds it. So a seed gives the same crops on every device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import kornia
import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.general.network import (
    CANOPY_CELL_PX,
    FINEST_PIXEL_M,
    normalize,
    working_pixel_m,
)
from treegpu.detect.methods.learned.general.targets import Crowns, Targets, crop_targets

CROP_PX = 160
# The pixels of the coarser sensors that are imitated.
_COARSE_PIXELS_M = (0.22, 0.9)
_MEAN_BRIGHTNESS = 0.4


@dataclass(frozen=True, eq=False)
class Sheet:
    """A labelled image on the host.

    Attributes:
        image: ``(3, H, W)`` red, green and blue, with NaN for nodata.
        pixel_m: The side of its square pixels.
        crowns: The labels, in its pixels.
        background: How far the ground outside the crowns is known to be treeless, from 0 to 1:
            one number, or ``(H, W)``.
        canopy: ``(H, W)``, 1 on crowns, 0 off them and NaN where only the boxes tell.
    """

    image: Tensor
    pixel_m: float
    crowns: Crowns
    background: Tensor | float = 1.0
    canopy: Tensor | None = None


@dataclass(frozen=True, eq=False)
class SheetSet:
    """Sheets that are cropped alike.

    Attributes:
        sheets: The images.
        share: How often crops come from this set, relative to the others.
        zoom: The least and the most that a crop is enlarged.
        coarse_share: The share of crops that imitate a coarser sensor.
        least_visible: A crown that the crop's edge cuts to less than this share is no tree.
        sheet_weights: How often each sheet is drawn; by default all equally.
        around_crowns: The share of crops that are placed on a crown, and not anywhere.
    """

    sheets: Sequence[Sheet]
    share: float = 1.0
    zoom: tuple[float, float] = (0.7, 1.4)
    coarse_share: float = 0.3
    least_visible: float = 0.2
    sheet_weights: Sequence[float] | None = None
    around_crowns: float = 0.5


def _uniform(low: float = 0, high: float = 1) -> float:
    return low + (high - low) * float(torch.rand(()))


def _log_uniform(low: float, high: float) -> float:
    return math.exp(_uniform(math.log(low), math.log(high)))


def _choice(weights: Sequence[float]) -> int:
    return int(torch.multinomial(torch.tensor(weights, dtype=torch.float32), 1))


class CropSampler:
    """Draws batches. ``strength`` scales the changes of colour and sharpness; 0 is none."""

    def __init__(
        self,
        sets: Sequence[SheetSet],
        batch_size: int,
        strength: float = 1.0,
        finest_m: float = FINEST_PIXEL_M,
    ) -> None:
        self.sets, self.batch_size, self.finest_m = sets, batch_size, finest_m
        self.colour_changes = _colour_changes(strength) if strength else []

    def batch(self) -> tuple[Tensor, Targets]:
        """The network's input and what it should answer."""
        # Evenly spaced draws give each batch about the same mix, which steadies batch norm.
        shares = torch.tensor([sheet_set.share for sheet_set in self.sets]).cumsum(0)
        draws = (torch.arange(self.batch_size) + _uniform(0, 0.999)) / self.batch_size
        chosen = torch.searchsorted(shares / shares[-1], draws).tolist()
        crops, targets = zip(*(self._crop(self.sets[index]) for index in chosen), strict=True)
        images = torch.stack(crops)
        missing = images.isnan().any(1, keepdim=True)
        mean = images.nanmean((1, 2, 3), keepdim=True).clamp(min=1e-20)
        images = (images * (_MEAN_BRIGHTNESS / mean)).nan_to_num(_MEAN_BRIGHTNESS).clamp(0, 1)
        for change, share in self.colour_changes:
            # Left to choose the crops itself, kornia would change all and discard most.
            changed = torch.rand(len(images)) < share
            if changed.any():
                images[changed] = change(images[changed])
        return normalize(images.masked_fill_(missing, math.nan)), Targets.stacked(targets)

    def _crop(self, sheet_set: SheetSet) -> tuple[Tensor, Targets]:
        sheets = sheet_set.sheets
        sheet = sheets[_choice(sheet_set.sheet_weights or [1.0] * len(sheets))]
        sensor_m = sheet.pixel_m
        if _uniform() < sheet_set.coarse_share:
            sensor_m = max(sensor_m, _log_uniform(*_COARSE_PIXELS_M))
        zoom = math.sqrt(_log_uniform(*sheet_set.zoom) * _log_uniform(*sheet_set.zoom))
        step_px = working_pixel_m(sensor_m, self.finest_m) / zoom / sheet.pixel_m
        centre = _random_centre(sheet, CROP_PX * step_px, sheet_set.around_crowns)
        linear = _random_orientation() / step_px

        reach = math.ceil(CROP_PX / 2 * float(linear.inverse().abs().sum(1).max())) + 2
        top, left = (max(0, int(position) - reach) for position in centre)
        window = ..., slice(top, int(centre[0]) + reach), slice(left, int(centre[1]) + reach)
        centre_in_window = centre - torch.tensor([top, left])
        # Linear interpolation alone would alias where it skips pixels.
        least_reduction = max(sensor_m / sheet.pixel_m, step_px / 1.5 if step_px > 1.9 else 1)
        image = sheet.image[window].float()
        shape = torch.tensor(image.shape[1:])
        if least_reduction > 1:
            reduced = (shape / least_reduction).ceil().int().tolist()
            mode = "bicubic" if _uniform() < 0.7 else "bilinear"
            image = functional.interpolate(image[None], reduced, mode=mode, antialias=True)[0]
        reduction = shape / torch.tensor(image.shape[1:])
        crop = _warp(image, linear * reduction, centre_in_window / reduction, CROP_PX)

        def on_cells(plane: Tensor) -> Tensor:
            cells = CROP_PX // CANOPY_CELL_PX
            return _warp(plane[window][None], linear / CANOPY_CELL_PX, centre_in_window, cells)[0]

        valid = crop[0, ::CANOPY_CELL_PX, ::CANOPY_CELL_PX].isfinite()
        if isinstance(sheet.background, Tensor):
            background = on_cells(sheet.background).nan_to_num(0)
        else:
            background = valid * sheet.background
        canopy = None if sheet.canopy is None else on_cells(sheet.canopy)
        crowns = sheet.crowns.warped(linear, centre, CROP_PX / 2)
        return crop, crop_targets(crowns, valid, background, canopy, sheet_set.least_visible)


def _random_centre(sheet: Sheet, side_px: float, around_crowns: float) -> Tensor:
    """The row and column of a crop's centre, such that the crop lies mostly on its sheet."""
    shape = torch.tensor(sheet.image.shape[1:])
    centre = torch.rand(2) * shape
    if len(sheet.crowns.centre) and _uniform() < around_crowns:
        crown = sheet.crowns.centre[int(torch.randint(len(sheet.crowns.centre), ()))]
        centre = crown + (torch.rand(2) - 0.5) * 0.8 * side_px
    margin = (shape / 2).clamp(max=0.48 * side_px)
    return centre.clamp(margin, shape - margin)


def _random_orientation() -> Tensor:
    """A ``(2, 2)`` turn, mirror and slight stretch. Half of the turns are by right angles."""
    quarters = _uniform(0, 4)
    angle = math.pi / 2 * (quarters if _uniform() < 0.5 else math.floor(quarters))
    cosine, sine = math.cos(angle), math.sin(angle)
    stretch, mirror = _log_uniform(1 / 1.1, 1.1), 1 if _uniform() < 0.5 else -1
    return torch.tensor([[cosine, -sine], [sine, cosine]]) * torch.tensor(
        [stretch, mirror / stretch]
    )


def _warp(planes: Tensor, linear: Tensor, centre: Tensor, side: int) -> Tensor:
    """``(K, side, side)`` around ``centre`` of ``(K, H, W)``, with NaN where there is no value.

    ``linear`` maps offsets in the planes to offsets in the result. kornia's ``warp_affine`` takes
    twice as long on so small an image.
    """
    shape = torch.tensor(planes.shape[1:])
    to_planes = (linear.inverse() * 2 / shape[:, None]).flip(0)
    middle = (2 * centre / shape - 1).flip(0)
    steps = torch.arange(side) + 0.5 - side / 2
    down, across = steps[:, None] * to_planes[:, 0] + middle, steps[:, None] * to_planes[:, 1]
    grid = down[:, None] + across
    warped = functional.grid_sample(
        planes[None].float(), grid[None], padding_mode="border", align_corners=False
    )
    return warped[0].masked_fill_(
        torch.maximum(grid[..., 0].abs(), grid[..., 1].abs()) > 1, math.nan
    )


def _dull_foliage(images: Tensor) -> Tensor:
    """Darken and grey whatever is greener than the rest of its crop.

    Few labelled crowns are dark and grey, so without this a network takes such trees for shadows.
    """
    greenness = (2 * images[:, 1] - images[:, 0] - images[:, 2]) / (images.sum(1) + 0.05)
    greenness = kornia.filters.gaussian_blur2d(greenness[:, None], 5, (1.2, 1.2))
    deviation, mean = torch.std_mean(greenness, (2, 3), keepdim=True)
    foliage = ((greenness - mean) / (deviation + 0.03) + 0.3).clamp(0, 1)
    greyness, darkness = torch.rand(2, len(images), 1, 1, 1)
    dulled = torch.lerp(images, images.mean(1, keepdim=True), greyness) * (0.85 - 0.5 * darkness)
    return torch.lerp(images, dulled, foliage)


def _colour_changes(strength: float) -> list[tuple[Callable[[Tensor], Tensor], float]]:
    """Other seasons, light and cameras for images from 0 to 1, each with its share of the crops."""
    augmentation, shift = kornia.augmentation, 0.05 * strength
    saturation = 1.7**-strength, 1.7**strength
    return [
        (_dull_foliage, 0.2 * strength),
        (augmentation.ColorJitter(saturation=saturation, p=1), 0.7),
        (augmentation.ColorJitter(hue=0.05 * strength, p=1), 0.4),
        (augmentation.RandomGamma((0.7**strength, 2.0**strength), (1.0, 1.0), p=1), 0.7),
        (augmentation.RandomRGBShift(shift / 2, shift / 2, shift, p=1), 0.4),
        (augmentation.RandomGaussianBlur(5, (0.3, 0.3 + 0.8 * strength), p=1), 0.15),
        (augmentation.RandomSharpness((1.0, 1.0 + 1.5 * strength), p=1), 0.2),
        (augmentation.RandomGaussianNoise(std=0.012 * strength, p=1), 0.2),
    ]
