"""The general network's time per hectare, beside a lower bound on DeepForest's.

DeepForest enlarges each 40 m plot to 800² and runs a RetinaNet on it. Only that network's ResNet-50
trunk is timed here, with its normalisation folded in, in the faster of two memory layouts.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import crowns
from benchmarks.measure import timed
from treegpu import detect

PLOT_M = 40
MOSAIC_PLOTS = 9
TILE_PX, HALO_PX = 2816, 308


class Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            nn.Conv2d(inputs, width, 1),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, width, 3, stride, 1),
            nn.ReLU(inplace=True),
            nn.Conv2d(width, 4 * width, 1),
        )
        same = inputs == 4 * width
        self.shortcut = nn.Identity() if same else nn.Conv2d(inputs, 4 * width, 1, stride)

    def forward(self, values: Tensor) -> Tensor:
        return self.branch(values).add_(self.shortcut(values)).relu_()


def resnet50_trunk() -> nn.Module:
    layers, inputs = [nn.Conv2d(3, 64, 7, 2, 3), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2, 1)], 64
    for width, blocks in ((64, 3), (128, 4), (256, 6), (512, 3)):
        for block in range(blocks):
            layers.append(Bottleneck(inputs, width, 2 if block == 0 and width > 64 else 1))
            inputs = 4 * width
    return nn.Sequential(*layers).eval()


@torch.inference_mode()
def trunk_seconds() -> float:
    seconds = []
    for layout in (torch.contiguous_format, torch.channels_last):
        trunk = resnet50_trunk().to(memory_format=layout)
        image = torch.rand(1, 3, 800, 800).contiguous(memory_format=layout)
        seconds.append(timed(lambda trunk=trunk, image=image: trunk(image), 3)[2])
    return min(seconds)


def mosaic(side_plots: int) -> np.ndarray:
    """The plots of ``neon/val``, repeated to fill a square."""
    images = [plot.image for plot in crowns.plots("neon/val")]
    numbers = np.arange(side_plots**2).reshape(side_plots, -1) % len(images)
    return np.block([[images[number] for number in row] for row in numbers])


def rows() -> Iterator[tuple[str, str, str]]:
    def find(image: np.ndarray) -> detect.Trees:
        return detect.find_trees(
            image, 0.1, bands=crowns.BANDS[:3], model=crowns.LEARNED, grow=True
        )

    images, large = [plot.image for plot in crowns.plots("neon/val")], mosaic(MOSAIC_PLOTS)
    large = large[:, : TILE_PX + 2 * HALO_PX, : TILE_PX + 2 * HALO_PX]
    theirs, plots_per_hectare = trunk_seconds(), 1e4 / PLOT_M**2
    ours = {
        "plot by plot": timed(lambda: list(map(find, images)), 3)[2] / len(images),
        "tiles with their halos": timed(lambda: find(large), 3)[2] / (TILE_PX / 400) ** 2,
    }
    for name, seconds in ours.items():
        per_hectare = seconds * plots_per_hectare, theirs * plots_per_hectare
        detail = "{:.2f} s per hectare against {:.1f}".format(*per_hectare)
        yield f"Times as fast as a ResNet-50 trunk, {name}", f"{theirs / seconds:.1f}", detail
