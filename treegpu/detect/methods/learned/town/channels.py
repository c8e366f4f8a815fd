"""What the network reads: bands relative to their scene's means, and indices of greenness."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from treegpu.detect import features

VISIBLE = ("red", "green", "blue")
OPTICAL = (*VISIBLE, "nir")
# Added before the logarithm, so that noise in deep shadow stays small.
_FLOOR = 0.15
_BRIGHTEST = 8.0
_INDEX_GAINS = {"ndvi": 3.0, "exg": 5.0}


def channel_names(bands: Sequence[str]) -> list[str]:
    """The bands, then the indices that they allow."""
    indices = [name for name in _INDEX_GAINS if set(features.bands_needed(name)) <= set(bands)]
    return [*(role if role in OPTICAL else f"band{k}" for k, role in enumerate(bands, 1)), *indices]


def channels(images: Tensor, bands: Sequence[str], level: Tensor) -> Tensor:
    """``(B, C, H, W)`` from ``(B, K, H, W)`` images and their scenes' ``(B, K)`` mean values.

    The result is the same for any unit of brightness. Nodata becomes 0, as the padding is.
    """
    relative = (images / level.clamp(min=1e-20)[..., None, None]).clamp_(0, _BRIGHTEST)
    logs = relative.add_(_FLOOR).div_(1 + _FLOOR).log_().mul_(2)
    indices = [
        features.feature(images, name, bands).clamp_(-1, 1).mul_(_INDEX_GAINS[name])[:, None]
        for name in channel_names(bands)[len(bands) :]
    ]
    return torch.cat([logs, *indices], 1).nan_to_num_(0, 0, 0)


def for_bands(
    weights: Mapping[str, Tensor], known: Sequence[str], bands: Sequence[str]
) -> dict[str, Tensor]:
    """Weights for the bands ``known``, made to read ``bands`` as a start for more training.

    A channel keeps the weights of its name. Those of missing visible bands are shared among the
    new bands, which thus begin as brightness.
    """
    old, new = channel_names(known), channel_names(bands)
    stem = weights["stem.weight"].unflatten(1, (-1, len(old)))
    mixing = torch.tensor([[float(mine == theirs) for mine in new] for theirs in old])
    takers = [k for k, band in enumerate(bands) if band not in old] or list(range(len(bands)))
    for k, band in enumerate(old):
        if band in VISIBLE and band not in new:
            mixing[k, takers] = 1 / len(takers)
    return {**weights, "stem.weight": (stem @ mixing.to(stem)).flatten(1)}
