"""A trained crown network as data, and running it on images of any size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.general.network import (
    CANOPY,
    CELL_PX,
    FINE_CHANNELS,
    GRAIN_PX,
    OFFSET,
    SIZE,
    CrownNet,
    canopy_log_odds,
    normalize,
)
from treegpu.errors import InputError
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.resampling import rescaled

RGB = ("red", "green", "blue")
NOVELTY_MEAN, NOVELTY_WHITENING = "novelty.mean", "novelty.whitening"
# No pixel farther than this from a cell has a bearing on its fine features.
_FINE_REACH_PX = 24
_MIRRORS: tuple[tuple[int, ...], ...] = ((), (-2, -1), (-2,), (-1,))
_TURNED_MIRRORS: tuple[tuple[int, ...], ...] = ((-2, -1), (), (-1,), (-2,))
_REDUCTION = 1.5
# The grains of both scales start at multiples of this.
ALIGN_PX = 3 * GRAIN_PX


@cache
def _shapes() -> dict[str, tuple[int, ...]]:
    with torch.device("meta"):
        shapes = {name: tuple(values.shape) for name, values in CrownNet().state_dict().items()}
    return shapes | {NOVELTY_MEAN: (FINE_CHANNELS,), NOVELTY_WHITENING: (FINE_CHANNELS,) * 2}


@dataclass(frozen=True, eq=False)
class GeneralNetwork:
    """Trained weights, and what they expect.

    Attributes:
        weights: Those of a :class:`CrownNet`, and the two that describe its training imagery.
        pixel_size_m: Finer images are resampled to this.
        pixel_range_m: The finest and coarsest pixels that it is known to work on.
        novelty_limit: Imagery whose novelty is higher is unlike all that it learnt from.
    """

    weights: Mapping[str, Tensor]
    pixel_size_m: float
    pixel_range_m: tuple[float, float]
    novelty_limit: float

    def check(self, bands: tuple[str, ...]) -> None:
        """Refuse weights that are not those of this network."""
        shapes = {name: tuple(values.shape) for name, values in self.weights.items()}
        if bands != RGB or shapes != _shapes():
            raise InputError(
                f"the network's weights do not suit the bands [{','.join(bands)}]; fit anew."
            )
        # One sum tells, and takes a tenth of the time of a test of every number.
        finite = all(values.sum().isfinite() for values in self.weights.values())
        if not (finite and 0.001 <= self.pixel_size_m <= 1000):
            raise InputError("the network's weights or pixel size are out of range; fit anew.")

    def module(self, device: torch.device) -> CrownNet:
        """The network on a device, not to be changed."""
        return _module(self, device)


@lru_cache(maxsize=2)
def _module(network: GeneralNetwork, device: torch.device) -> CrownNet:
    with torch.device("meta"):
        module = CrownNet()
    weights = {name: network.weights[name] for name in module.state_dict()}
    for name, values in weights.items():
        layout = torch.channels_last if values.ndim == 4 else torch.contiguous_format
        weights[name] = values.contiguous(memory_format=layout).to(device)
    module.load_state_dict(weights, assign=True)
    return module.eval()


def rounded(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Weights that float16 can hold, so that a network is judged as it will be stored."""
    return {name: values.half().float().cpu() for name, values in weights.items()}


def network_input(images: Tensor) -> Tensor:
    """``(B, 3, H, W)`` RGB, padded with nodata to whole grains and normalised."""
    rows, cols = images.shape[2:]
    padding = 0, -cols % GRAIN_PX, 0, -rows % GRAIN_PX
    return normalize(functional.pad(images.float(), padding, value=math.nan))


def _fine_features(module: CrownNet, inputs: Tensor) -> Tensor:
    """In strips of rows, as the stem's output is the largest tensor by far."""
    count, _, rows, cols = inputs.shape
    strip_px = max(256, chunk_numbers(inputs.device) // (count * cols) // GRAIN_PX * GRAIN_PX)
    if strip_px >= rows:
        return module.fine_features(inputs)
    strips = []
    for strip in chunks(rows, strip_px):
        top = max(0, strip.start - _FINE_REACH_PX)
        features = module.fine_features(inputs[:, :, top : strip.stop + _FINE_REACH_PX])
        strips.append(
            features[:, :, (strip.start - top) // CELL_PX : (strip.stop - top) // CELL_PX]
        )
    return torch.cat(strips, 2)


def _mirrored_back(maps: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The maps of a mirrored image, as those of the image."""
    maps = maps.flip(dims)
    for dim in dims:
        maps[:, OFFSET.start + dim + 2] *= -1
    quarters = maps[:, CANOPY].unflatten(1, (2, 2)).flip([dim + 3 for dim in dims])
    maps[:, CANOPY] = quarters.flatten(1, 2)
    return maps


def _maps(module: CrownNet, inputs: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The maps of one view, in which ``dims`` are mirrored."""
    if not dims:
        return module.maps_from(_fine_features(module, inputs)).contiguous()
    return _mirrored_back(_maps(module, inputs.flip(dims), ()), dims)


def _enlarged(maps: Tensor, rows: int, cols: int) -> Tensor:
    """The maps of a reduced image, as ``rows`` by ``cols`` cells of the image."""

    def stretched(planes: Tensor, per_cell: int) -> Tensor:
        # The two images are padded by different amounts.
        margin = per_cell * GRAIN_PX // CELL_PX
        padded = functional.pad(planes, (0, margin, 0, margin), "replicate")
        planes = functional.interpolate(padded, scale_factor=_REDUCTION, mode="bicubic")
        return planes[..., : per_cell * rows, : per_cell * cols]

    boxes = stretched(maps[:, : CANOPY.start], 1)
    boxes[:, OFFSET] *= _REDUCTION
    boxes[:, SIZE] += math.log(_REDUCTION)
    canopy = stretched(canopy_log_odds(maps)[:, None], 2)
    quarters = [canopy[..., down::2, across::2] for down in (0, 1) for across in (0, 1)]
    return torch.cat([boxes, *quarters], 1)


@torch.no_grad()
def predict_maps(module: CrownNet, images: Tensor, views: int = 1) -> Tensor:
    """The network's maps of ``(B, 3, H, W)`` RGB, as the mean over mirrored views."""
    inputs = network_input(images)
    return torch.stack([_maps(module, inputs, dims) for dims in _MIRRORS[:views]]).mean(0)


@torch.no_grad()
def predict_two_scales(module: CrownNet, images: Tensor, views: int = 1) -> Tensor:
    """The mean of :func:`predict_maps` and of the same for the images at two thirds of their size.

    The second pass sees a wide crown as one tree and not as its boughs. It is turned by half a
    circle, so that its errors differ the more from the first's.
    """
    maps = predict_maps(module, images, views)
    inputs = network_input(rescaled(images, (_REDUCTION, _REDUCTION))[0])
    reduced = torch.stack([_maps(module, inputs, dims) for dims in _TURNED_MIRRORS[:views]]).mean(0)
    return (maps + _enlarged(reduced, maps.shape[2], maps.shape[3])) / 2
