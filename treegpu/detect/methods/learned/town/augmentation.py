"""Training crops as another sensor might have seen them, in another season and light."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect import features


@dataclass(frozen=True, eq=False)
class Draws:
    """Random numbers from the host, so that a seed gives the same crops on every device."""

    generator: torch.Generator
    device: torch.device

    def even(self, *shape: int) -> Tensor:
        """Uniform in -1 to 1."""
        return (2 * torch.rand(shape, generator=self.generator) - 1).to(self.device)

    def factor(self, most: float, *shape: int) -> Tensor:
        """Between ``1 / most`` and ``most``, uniform in the logarithm."""
        return (self.even(*shape) * math.log(most)).exp()

    def chance(self, share: float, *shape: int) -> Tensor:
        """1 with that probability, else 0."""
        return (self.even(*shape) < 2 * share - 1).float()


def placements(count: int, strength: float, generator: torch.Generator) -> Tensor:
    """``(count, 2, 2)`` maps from a crop's offsets to its image's, on the host.

    Turning moves the shadows, as the sun does. Some crops are only mirrored and turned by right
    angles, which leaves their pixels as sharp as the image's.
    """
    draws = Draws(generator, torch.device("cpu"))
    free = draws.chance(0.6 if strength else 0, count)
    angle = math.pi * ((2 * draws.even(count)).floor() + free * draws.even(count)) / 2
    zoom = draws.factor(1 + 0.3 * strength, count, 1) * draws.factor(1 + 0.08 * strength, count, 2)
    zoom = zoom ** free[:, None]
    zoom[:, 0] *= 2 * draws.chance(0.5, count) - 1
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
    return turn * zoom[:, None]


def recoloured(images: Tensor, bands: Sequence[str], strength: float, draws: Draws) -> Tensor:
    """``(B, K, H, W)`` crops with means near 1 and no NaN, changed in season, light and sensor."""
    if not strength:
        return images
    count, depth, *size = images.shape
    # Each crop has a strength of its own, so that some stay close to the real thing.
    own = strength * (draws.even(count, 1, 1, 1) + 1.4).clamp(max=2) / 2

    def factor(most: float, bands: int = 1) -> Tensor:
        return draws.factor(most, count, bands, 1, 1) ** own

    if index := features.greenness_feature(bands):
        # Foliage changes its colour in patches; the ground around it does not.
        green = features.feature(images, index, bands)[:, None]
        foliage = (green - green.mean((2, 3), keepdim=True)).mul_(5).clamp_(0, 1)
        shift = draws.even(count, depth, 1, 1) + draws.even(count, 1, 1, 1)
        patches = shift + draws.even(count, depth, 5, 5) * 0.6
        patches = functional.interpolate(patches * (0.15 * own), size, mode="bilinear")
        images = images * patches.mul_(foliage).exp_()
    grey = images.mean(1, keepdim=True)
    images = torch.lerp(grey, images, factor(1.5)).clamp_(min=1e-3)
    images = images.log_().mul_(factor(1.6) * factor(1.15, depth)).exp_()
    haze = 0.35 * own * draws.even(count, 1, 1, 1) * draws.factor(1.4, count, depth, 1, 1)
    images = images.add_(torch.maximum(haze, 0.4 * haze)).mul_(factor(1.3, depth))
    return _refocused(images, own, draws).clamp_(min=0)


def _refocused(images: Tensor, own: Tensor, draws: Draws) -> Tensor:
    """From sharpened to as blurred as pixels of twice the size, with some noise."""
    count, _, rows, cols = images.shape
    padded = functional.pad(images, (1, 1, 1, 1), mode="replicate")
    soft = padded[..., 1:-1, :] * 1.2 + padded[..., :-2, :] + padded[..., 2:, :]
    soft = (soft[..., 1:-1] * 1.2 + soft[..., :-2] + soft[..., 2:]) / 3.2**2
    blur = (own * (1.1 * draws.even(count, 1, 1, 1) + 0.1)).clamp(max=1)
    grain = draws.even(1, images.shape[1], rows, cols) * draws.even(count, 1, 1, 1) ** 3
    return torch.lerp(images, soft, blur).addcmul_(grain, 0.08 * own)
