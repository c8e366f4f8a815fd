"""What the network should answer for a crop, and the loss of what it does answer."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.general.network import (
    CANOPY_CELL_PX,
    CELL_PX,
    HEAT,
    QUALITY,
    canopy_log_odds,
    cell_boxes,
    cell_centres,
)

# A crown's heat is a Gaussian with this share of its box as the standard deviation.
HEAT_SPREAD = 1 / 6
LEAST_SPREAD_PX = 0.5 * CELL_PX
_TYPICAL_SIDE_PX = 24
_LEAST_SIDE_PX = 4
_FULL_CROP_CROWNS = 16
# In radii of the ellipse in a box: where canopy is sure, and beyond which it is surely absent.
# Between the two nothing is taught, so the network's edge is free to follow the image.
_CANOPY_WITHIN, _GROUND_BEYOND = 0.8, 1.2
_POINT_CANOPY_WITHIN, _POINT_GROUND_BEYOND = 0.5, 2.5
_HEAT_LOSS_WEIGHT, _BOX_LOSS_WEIGHT, _QUALITY_LOSS_WEIGHT = 0.5, 2.0, 0.5


@dataclass(frozen=True, eq=False)
class Crowns:
    """``T`` labelled crowns, in pixels.

    Attributes:
        centre: ``(T, 2)`` rows and columns.
        size: ``(T, 2)`` heights and widths of their boxes.
        measured: ``(T,)``, false where the label is a point, and its size only a guess.
    """

    centre: Tensor
    size: Tensor
    measured: Tensor

    def __getitem__(self, chosen: Tensor) -> "Crowns":
        return Crowns(self.centre[chosen], self.size[chosen], self.measured[chosen])

    def warped(self, linear: Tensor, old_centre: Tensor, new_centre: float) -> "Crowns":
        """After a linear map about a centre. Boxes turn as the ellipses in them do."""
        centre = (self.centre - old_centre) @ linear.T + new_centre
        return Crowns(centre, (self.size.square() @ linear.square().T).sqrt(), self.measured)


@dataclass(frozen=True, eq=False)
class Targets:
    """Each map's right values and the weights of its cells; a batch has a leading axis.

    Attributes:
        heat: ``(h, w)``, 1 at each crown's centre.
        heat_weight: ``(h, w)``.
        box_centre: ``(2, h, w)``, of the crown that a cell belongs to.
        box_size: ``(2, h, w)``.
        box_weight: ``(h, w)``, which adds up to the same for each measured crown.
        canopy: ``(2 h, 2 w)``.
        canopy_weight: ``(2 h, 2 w)``.
    """

    heat: Tensor
    heat_weight: Tensor
    box_centre: Tensor
    box_size: Tensor
    box_weight: Tensor
    canopy: Tensor
    canopy_weight: Tensor

    @classmethod
    def stacked(cls, crops: Sequence["Targets"]) -> "Targets":
        """The targets of several crops as one batch."""
        names = [field.name for field in fields(cls)]
        return cls(*(torch.stack([getattr(crop, name) for crop in crops]) for name in names))

    def to(self, device: torch.device) -> "Targets":
        """The same on a device."""
        return Targets(*(values.to(device) for values in vars(self).values()))


def _squared_radii(centre: Tensor, radius: Tensor, side_px: int, cell_px: int) -> Tensor:
    """``(T, n, n)``: each cell's squared distance from each centre, in that crown's radii."""
    cells = cell_centres(side_px // cell_px, cell_px, centre.device)
    squares = ((cells - centre[..., None]) / radius[..., None]).square()
    return squares[:, 0, :, None] + squares[:, 1, None, :]


def crop_targets(
    crowns: Crowns, valid: Tensor, background: Tensor, canopy: Tensor | None, least_visible: float
) -> Targets:
    """The targets of one square crop.

    Args:
        crowns: In the crop's pixels; they may lie beyond it.
        valid: ``(2 h, 2 w)``, false on nodata.
        background: ``(2 h, 2 w)``, how far the ground outside the crowns is known to be treeless.
        canopy: ``(2 h, 2 w)``, NaN where it is unknown.
        least_visible: Crowns with less of their box in the crop get no heat.
    """
    side_px = len(valid) * CANOPY_CELL_PX
    nearby = ((crowns.centre - side_px / 2).abs() < side_px / 2 + crowns.size).all(1)
    # One crown far outside the crop stands in for none, so that maxima over crowns exist.
    crowns = Crowns(
        functional.pad(crowns.centre[nearby], (0, 0, 0, 1), value=-1e4),
        functional.pad(crowns.size[nearby], (0, 0, 0, 1), value=1),
        functional.pad(crowns.measured[nearby], (0, 1)),
    )
    radii = _squared_radii(crowns.centre, crowns.size / 2, side_px, CANOPY_CELL_PX).sqrt()
    measured = crowns.measured[:, None, None]
    sure_canopy = (radii < torch.where(measured, _CANOPY_WITHIN, _POINT_CANOPY_WITHIN)).any(0)
    sure_ground = (radii > torch.where(measured, _GROUND_BEYOND, _POINT_GROUND_BEYOND)).all(0)
    canopy_target = sure_canopy.float()
    canopy_weight = torch.maximum(canopy_target, sure_ground * background)
    if canopy is not None:
        canopy_target = torch.where(canopy.isnan(), canopy_target, canopy)
        canopy_weight = torch.where(canopy.isnan(), canopy_weight, 1)
    taught = torch.where(valid, torch.maximum(background, (radii < 1).any(0).float()), 1)
    taught = functional.avg_pool2d(taught[None], CELL_PX // CANOPY_CELL_PX)[0]

    low = (crowns.centre - crowns.size / 2).clamp(0, side_px)
    high = (crowns.centre + crowns.size / 2).clamp(0, side_px)
    centre, size = (low + high) / 2, (high - low).clamp(min=1e-3)
    visible = (size / crowns.size).prod(1)
    counted = (visible >= least_visible) & (size.amin(1) >= _LEAST_SIDE_PX)
    spread = ((HEAT_SPREAD * size).square() + LEAST_SPREAD_PX**2).sqrt()
    bells = _squared_radii(centre, spread, side_px, CELL_PX).clamp_(max=40).mul_(-0.5).exp_()
    bells *= (counted / bells.amax((1, 2)).clamp(min=1e-6))[:, None, None]
    heat, owner = bells.max(0)

    # A small crown has few cells, and counts as much in the score as a large one.
    emphasis = (_TYPICAL_SIDE_PX / size.prod(1).sqrt()).clamp(0.4, 2)
    heat_weight = taught * torch.lerp(
        torch.ones_like(heat), emphasis[owner], (4 * heat).clamp(0, 1)
    )
    # A crop of many small crowns must not outweigh the rest of its batch.
    crop_weight = (_FULL_CROP_CROWNS / counted.sum().clamp(min=_FULL_CROP_CROWNS)) ** 0.7
    box_weight = heat * (heat > 0.05) * crowns.measured[owner]
    totals = torch.zeros(len(size)).index_add(0, owner.flatten(), box_weight.flatten())
    return Targets(
        heat,
        heat_weight * crop_weight,
        centre[owner].permute(2, 0, 1),
        size[owner].permute(2, 0, 1),
        box_weight / totals[owner].clamp(min=1) * crop_weight,
        canopy_target,
        canopy_weight * valid,
    )


def crown_loss(maps: Tensor, targets: Targets) -> Tensor:
    """Cross-entropies of heat, canopy and quality, and the boxes' generalised IoU loss.

    Quality is the IoU that a cell's box reaches. It is a side task: as a factor of the score it
    gained nothing.
    """
    cross_entropy = functional.binary_cross_entropy_with_logits
    # Cells count by how wrong they are, as in the quality focal loss (Li et al. 2020).
    wrongness = (maps[:, HEAT].sigmoid() - targets.heat).abs()
    heat_losses = cross_entropy(maps[:, HEAT], targets.heat, reduction="none")
    heat_loss = (heat_losses * wrongness * targets.heat_weight).sum()

    centre, size = cell_boxes(maps)
    distance, mean_size = (centre - targets.box_centre).abs(), (size + targets.box_size) / 2
    overlap = torch.minimum(mean_size - distance, torch.minimum(size, targets.box_size))
    hull = torch.maximum(mean_size + distance, torch.maximum(size, targets.box_size))
    intersection = overlap[:, 0].relu() * overlap[:, 1].relu()
    union = size[:, 0] * size[:, 1] + targets.box_size.prod(1) - intersection
    iou = intersection / union
    box_loss = ((2 - iou - union / (hull[:, 0] * hull[:, 1])) * targets.box_weight).sum()
    quality_loss = cross_entropy(
        maps[:, QUALITY], iou.detach(), targets.box_weight, reduction="sum"
    )

    canopy_loss = cross_entropy(canopy_log_odds(maps), targets.canopy, targets.canopy_weight)
    total = _HEAT_LOSS_WEIGHT * heat_loss + _BOX_LOSS_WEIGHT * box_loss
    total = total + _QUALITY_LOSS_WEIGHT * quality_loss
    return total / (_FULL_CROP_CROWNS * len(maps)) + canopy_loss
