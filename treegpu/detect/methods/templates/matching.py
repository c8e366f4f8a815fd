"""Crowns found by their likeness to templates (Ghyselbrecht 2023, section 3.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.detect.trees import Trees
from treegpu.ops.arrays import as_float
from treegpu.ops.correlation import best_match, check_template
from treegpu.ops.filters import gaussian_mean, sample
from treegpu.ops.peaks import interior_peaks, neighbourhoods, vertex


@dataclass(frozen=True, eq=False)
class Template:
    """An odd square of values, centred on a tree.

    Attributes:
        values: ``(side, side)``, in any units.
        pixel_size_m: The side of its pixels.
        diameter_m: The crown that it shows; if NaN, crowns are measured on the image.
        name: What it is, for reports.
    """

    values: Tensor
    pixel_size_m: float
    diameter_m: float = math.nan
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", as_float(self.values).float().cpu().contiguous())
        check_template(self.values)

    def on(self, pixel_m: tuple[float, float]) -> Tensor:
        """The values at another pixel size."""
        down, along = (side / self.pixel_size_m for side in pixel_m)
        if max(abs(down - 1), abs(along - 1)) < 0.01:
            return self.values
        centre = len(self.values) / 2
        half = max(1, round((centre - 0.5) / math.sqrt(down * along)))
        steps = torch.arange(-half, half + 1)
        smooth = gaussian_mean(self.values[None], (max(down - 1, 0) / 2, max(along - 1, 0) / 2))
        return sample(smooth, steps[0] * 0, centre + steps[:, None] * down, centre + steps * along)


def template_candidates(
    images: Tensor, pixel_m: tuple[float, float], templates: Sequence[Template], least: float
) -> Trees:
    """The peaks of correlation in ``(B, H, W)``, each sized by its template."""
    kinds: dict[tuple[int, str], list[Tensor]] = {}
    for template in templates:
        values = template.on(pixel_m)
        kinds.setdefault((len(values), repr(template.diameter_m)), []).append(values)
    best, which = best_match(images, [torch.stack(group) for group in kinds.values()])
    trees = correlation_peaks(best, least)
    diameters = images.new_tensor([float(diameter) for _, diameter in kinds])
    trees.diameter_m.copy_(diameters[trees.at(which).long()])
    return trees


def correlation_peaks(scores: Tensor, least: float) -> Trees:
    """The local maxima of ``(B, H, W)`` correlations that reach ``least``, between pixels."""
    padded = F.pad(scores, (1, 1, 1, 1), value=-2)
    index, row, col = interior_peaks(padded, max(least - 1e-6, 0))
    patch = neighbourhoods(padded, index, row, col)
    down, along = (shift.clamp_(-0.45, 0.45) * (patch.amin((0, 1)) > -2) for shift in vertex(patch))
    return Trees(
        index, row - 0.5 + down, col - 0.5 + along, torch.full_like(down, math.nan), patch[1, 1]
    )
