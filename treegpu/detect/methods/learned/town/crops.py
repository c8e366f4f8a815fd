"""Batches for training: random crops of labelled images, with the heat map to be learnt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.town.augmentation import Draws, placements, recoloured
from treegpu.detect.methods.learned.town.channels import OPTICAL, channel_names, channels
from treegpu.detect.methods.learned.town.network import CELL_PX

CROP_PX = 96
BATCH = 12
_SIGMA_PX = 2.6
# Centres of crops are drawn from a lattice of this spacing, and then moved within it.
_LATTICE_PX = 8


@dataclass(frozen=True, eq=False)
class Sheet:
    """An image at the network's pixel size.

    Attributes:
        image: ``(K, H, W)``, with NaN for nodata.
        trees: ``(T, 2)`` rows and columns.
        taught: ``(H, W)``, true where the network is to learn from the labels.
    """

    image: Tensor
    trees: Tensor
    taught: Tensor


def heat(trees: Tensor, shape: Sequence[int]) -> Tensor:
    """``(H, W)``: a Gaussian of height 1 at each of ``(T, 2)`` trees; the higher one counts."""
    reach = math.ceil(3.5 * _SIGMA_PX)
    near = trees.floor()[..., None] + torch.arange(-reach, reach + 1, device=trees.device)
    bell = ((near + 0.5 - trees[..., None]).square() / (-2 * _SIGMA_PX**2)).exp()
    rows, cols = (near[:, axis].long() for axis in (0, 1))
    down = bell[:, 0] * ((rows >= 0) & (rows < shape[0]))
    across = bell[:, 1] * ((cols >= 0) & (cols < shape[1]))
    index = rows.clamp(0, shape[0] - 1)[..., None] * shape[1] + cols.clamp(0, shape[1] - 1)[:, None]
    values = (down[..., None] * across[:, None]).flatten()
    flat = trees.new_zeros(math.prod(shape)).scatter_reduce(0, index.flatten(), values, "amax")
    return flat.view(*shape)


class Crops:
    """Draws batches from sheets. Half of the crops lie anywhere, and half around a tree."""

    def __init__(
        self, sheets: Sequence[Sheet], bands: Sequence[str], strength: float, without_nir: float = 0
    ) -> None:
        """``strength`` scales the augmentation; ``without_nir`` is the share that hides NIR."""
        self.bands, self.strength, self.without_nir = bands, strength, without_nir
        self.device = sheets[0].image.device
        optical = torch.tensor([role in OPTICAL for role in bands]).to(self.device)
        self._planes, levels, places, weights = [], [], [], []
        for number, sheet in enumerate(sheets):
            valid = sheet.image.isfinite().all(0)
            image = torch.where(valid, sheet.image, 0).float()
            level = (image.sum((1, 2)) / valid.sum().clamp(min=1)).clamp(min=1e-20)
            target = heat(sheet.trees.float(), valid.shape)
            extra = torch.stack([valid.float(), (sheet.taught & valid).float(), target])
            # The optical bands keep their ratios; any other may have a unit of its own.
            unit = torch.where(optical, (level * optical).sum() / optical.sum(), level)
            self._planes.append(torch.cat([image / unit[:, None, None], extra]))
            levels.append(level / unit)
            shares = functional.avg_pool2d(extra[1:], _LATTICE_PX, ceil_mode=True).cpu()
            place = shares[0].nonzero()
            places.append(functional.pad(place * _LATTICE_PX, (1, 0), value=number))
            taught, warm = shares[:, place[:, 0], place[:, 1]]
            weights.append(torch.stack([taught, taught * warm]).double())
        self._levels, self._places = torch.stack(levels), torch.cat(places)
        both = torch.cat(weights, 1)
        self._cumulative = (both / both.sum(1, keepdim=True).clamp(min=1e-9)).sum(0).cumsum(0)
        names = channel_names(bands)
        self._infrared = torch.tensor([name in ("nir", "ndvi") for name in names]).to(self.device)

    def _cut(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The crops' planes, and their scenes' mean values."""
        draw = torch.rand(BATCH, generator=generator, dtype=torch.float64) * self._cumulative[-1]
        places = self._places[torch.searchsorted(self._cumulative, draw)]
        moved = places[:, 1:] + torch.randint(-12, 20, (BATCH, 2), generator=generator)
        steps = torch.arange(CROP_PX, device=self.device) + (0.5 - CROP_PX / 2)
        maps = placements(BATCH, self.strength, generator).to(self.device)[:, None, None]
        offsets = maps[..., 0] * steps[:, None] + maps[..., 1] * steps[:, None, None]
        crops = []
        for number, (row, col), offset in zip(
            places[:, 0].tolist(), moved.tolist(), offsets, strict=True
        ):
            planes = self._planes[number]
            rows, cols = planes.shape[1:]
            # A crop is kept mostly on its image, where there is something to learn.
            row, col = (
                min(max(at, min(side // 2, CROP_PX // 3)), side - min(side // 2, CROP_PX // 3))
                for at, side in ((row, rows), (col, cols))
            )
            x, y = (offset[..., 0] + col) * (2 / cols), (offset[..., 1] + row) * (2 / rows)
            grid = torch.stack([x, y], -1)[None] - 1
            crops.append(functional.grid_sample(planes[None], grid, align_corners=False))
        return torch.cat(crops), self._levels[places[:, 0].to(self.device)]

    def batch(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The network's input, and the heat and the weight of each of its cells."""
        planes, scene = self._cut(generator)
        draws, valid = Draws(generator, self.device), planes[:, -3:-2] > 0.99

        def mean(values: Tensor) -> Tensor:
            return ((values * valid).sum((2, 3)) / valid.sum((2, 3)).clamp(min=1)).clamp(min=1e-3)

        images = torch.where(valid, planes[:, :-3], scene[..., None, None])
        changed = recoloured(images, self.bands, self.strength, draws)
        # A scene may be larger or smaller than this one, so its mean lies nearer to the crop's
        # or farther from it.
        apart = (scene / mean(images)) ** (0.8 + 0.7 * draws.even(BATCH, 1))
        inputs = channels(changed, self.bands, mean(changed) * apart) * valid
        if self.without_nir:
            hidden = draws.chance(self.without_nir, BATCH, 1) * self._infrared
            inputs *= 1 - hidden[..., None, None]
        cells = functional.avg_pool2d(planes[:, -2:], CELL_PX)
        return inputs, cells[:, 1], (cells[:, 0] > 0.99).float()
