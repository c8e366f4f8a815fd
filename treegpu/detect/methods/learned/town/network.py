"""A small U-Net from an image's channels to a heat map of tree tops."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.town.channels import channel_names
from treegpu.errors import InputError

# The heat map has one cell for this many pixels a side, and the coarsest level one for GRAIN_PX.
CELL_PX = 2
GRAIN_PX = 8
# No pixel farther than this from a cell has a bearing on it.
REACH_PX = 72

_FINE, _MIDDLE, _COARSE = 32, 64, 96
# Each convolution's inputs, outputs and side. The stem's inputs are the image's channels.
_LAYERS = {
    "stem": (0, _FINE, 4),
    "fine": (_FINE, _FINE, 3),
    "to_middle": (_FINE, _MIDDLE, 3),
    "middle_a": (_MIDDLE, _MIDDLE, 3),
    "middle_b": (_MIDDLE, _MIDDLE, 3),
    "to_coarse": (_MIDDLE, _COARSE, 3),
    "coarse_a": (_COARSE, _COARSE, 3),
    "coarse_b": (_COARSE, _COARSE, 3),
    "deep_a": (_COARSE, _COARSE, 3),
    "deep_b": (_COARSE, _COARSE, 3),
    "from_coarse": (_COARSE, _MIDDLE, 1),
    "middle_out": (_MIDDLE, _MIDDLE, 3),
    "from_middle": (_MIDDLE, _FINE, 1),
    "fine_out": (_FINE, _FINE, 3),
    "head": (_FINE, 1, 3),
}
# The log odds of a cell before training.
_PRIOR = -3.5


def shapes(channels: int) -> dict[str, tuple[int, ...]]:
    """Each tensor's shape. A kernel is a matrix, its columns ordered by row, column and input."""
    found: dict[str, tuple[int, ...]] = {}
    for name, (inputs, outputs, side) in _LAYERS.items():
        found[f"{name}.weight"] = (outputs, side * side * (inputs or channels))
        found[f"{name}.bias"] = (outputs,)
    return found


def random_weights(channels: int, seed: int) -> dict[str, Tensor]:
    """He's initialisation, with the residual branches and the head turned down."""
    generator, weights = torch.Generator().manual_seed(seed), {}
    for name, shape in shapes(channels).items():
        if len(shape) == 1:
            weights[name] = torch.full(shape, _PRIOR if name == "head.bias" else 0.0)
        else:
            gain = 0.1 if name.endswith(("_b.weight", "head.weight")) else 1
            weights[name] = torch.randn(shape, generator=generator) * gain * math.sqrt(2 / shape[1])
    return weights


def log_odds(weights: Mapping[str, Tensor], channels: Tensor) -> Tensor:
    """``(B, H / 2, W / 2)`` from ``(B, C, H, W)``, whose sides are multiples of ``GRAIN_PX``.

    There is no normalising layer, so a cell depends on its surroundings alone.
    """

    def conv(name: str, values: Tensor, stride: int = 1) -> Tensor:
        _, outputs, side = _LAYERS[name]
        kernel = weights[f"{name}.weight"].view(outputs, side, side, -1).permute(0, 3, 1, 2)
        return functional.conv2d(values, kernel, weights[f"{name}.bias"], stride, (side - 1) // 2)

    def residual(name: str, values: Tensor) -> Tensor:
        return conv(f"{name}_b", conv(f"{name}_a", values).relu_()).add_(values).relu_()

    def joined(name: str, coarser: Tensor, skipped: Tensor) -> Tensor:
        return functional.interpolate(conv(name, coarser), scale_factor=2).add_(skipped).relu_()

    channels = channels.contiguous(memory_format=torch.channels_last)
    fine = conv("fine", conv("stem", channels, 2).relu_()).relu_()
    middle = residual("middle", conv("to_middle", fine, 2).relu_())
    coarse = residual("deep", residual("coarse", conv("to_coarse", middle, 2).relu_()))
    middle = conv("middle_out", joined("from_coarse", coarse, middle)).relu_()
    fine = conv("fine_out", joined("from_middle", middle, fine)).relu_()
    return conv("head", fine)[:, 0]


@dataclass(frozen=True, eq=False)
class Network:
    """Trained weights, and what they expect.

    Attributes:
        weights: By name, with the sizes that :func:`shapes` gives.
        pixel_size_m: Images are resampled to this.
        pixel_range_m: The finest and coarsest pixels that it is known to work on.
    """

    weights: Mapping[str, Tensor]
    pixel_size_m: float
    pixel_range_m: tuple[float, float]

    @classmethod
    def rounded(
        cls, weights: Mapping[str, Tensor], pixel_size_m: float, pixel_range_m: tuple[float, float]
    ) -> "Network":
        """With weights that float16 can hold, so that it is judged as it will be stored."""
        stored = {name: own.half().float().cpu() for name, own in weights.items()}
        return cls(stored, pixel_size_m, pixel_range_m)

    def check(self, bands: Sequence[str]) -> None:
        """Refuse weights that are not those of a network for these bands."""
        found = {name: tuple(own.shape) for name, own in self.weights.items()}
        if not bands or found != shapes(len(channel_names(bands))):
            raise InputError(
                f"the network's weights do not suit the bands [{','.join(bands)}]; fit anew."
            )
        finite = all(own.isfinite().all() for own in self.weights.values())
        if not (finite and 0.001 <= self.pixel_size_m <= 1000):
            raise InputError("the network's weights or pixel size are out of range; fit anew.")
