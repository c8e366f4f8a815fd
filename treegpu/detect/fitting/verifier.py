"""A small classifier that tells a detector's true trees from its false ones.

It extends the rejection of blobs by volume and error to everything known of a candidate: the
method's own measures, and the colour, light and texture at its top and on two rings around it.
All of these are local ratios, so they hold under another gain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.detect.trees import Trees
from treegpu.ops.filters import gaussian_mean, roughness, sample

# Radii, in units of the typical crown's diameter.
_RINGS = (0.3, 0.65)
_DIRECTIONS = 8
_HIDDEN = 48
_STEPS = 600
_BATCH = 512


def describe(
    images: Tensor, surface: Tensor, trees: Trees, pixel_m: tuple[float, float], typical_m: float
) -> Tensor:
    """``(T, D)`` descriptors of candidates in ``(B, K, H, W)`` images and their feature."""

    def sigma(share: float) -> tuple[float, float]:
        return share * typical_m / pixel_m[0], share * typical_m / pixel_m[1]

    def layers() -> Iterator[tuple[Tensor, bool]]:
        """Each layer, and whether the direction in which a value lies matters."""
        light = images.abs().mean(1)
        smooth = gaussian_mean(light, sigma(0.1))
        yield (smooth / gaussian_mean(light, sigma(1.5)) + 0.05).log(), True
        yield gaussian_mean(surface, sigma(0.1)), True
        yield (roughness(images.mean(-3), sigma(0.18)) + 0.005).log(), False
        for band in range(images.shape[1] if images.shape[1] > 1 else 0):
            yield gaussian_mean(images[:, band], sigma(0.1)) / smooth, False

    angles = torch.arange(_DIRECTIONS, device=images.device) * (2 * math.pi / _DIRECTIONS)
    radii = images.new_tensor(_RINGS)[:, None, None] * typical_m
    row = trees.row + radii * angles.sin()[:, None] / pixel_m[0]
    col = trees.col + radii * angles.cos()[:, None] / pixel_m[1]
    own = [
        trees.score,
        trees.diameter_m.log(),
        *((v + 1e-6).log() for v in trees.attributes.values()),
    ]
    edge = torch.stack(
        [trees.row, images.shape[2] - trees.row, trees.col, images.shape[3] - trees.col]
    )
    parts = [torch.stack([*own, (edge.amin(0) / sigma(0.5)[0]).clamp(max=1)])]
    for layer, directed in layers():
        top, rings = trees.at(layer), sample(layer, trees.image, row, col)
        rings = (rings - top).nan_to_num_(0)
        parts += [top[None], rings.mean(1), rings.amin(1), rings.amax(1)]
        parts += [rings.flatten(0, 1)] * directed
    return torch.cat(parts).T.nan_to_num(0, 0, 0)


@dataclass(frozen=True, eq=False)
class Verifier:
    """The mean of ``E`` networks of one hidden layer, on standardised descriptors."""

    centre: Tensor  # (D,)
    spread: Tensor  # (D,)
    hidden: Tensor  # (E, D, hidden)
    hidden_bias: Tensor  # (E, 1, hidden)
    output: Tensor  # (E, hidden, 1)
    output_bias: Tensor  # (E, 1, 1)

    def logits(self, descriptors: Tensor) -> Tensor:
        """``(E, T)``, from ``(T, D)`` or from each network's own ``(E, T, D)``."""
        centre, spread, hidden, hidden_bias, output, bias = (
            v.to(descriptors) for v in vars(self).values()
        )
        inputs = ((descriptors - centre) / spread).clamp(-5, 5)
        return (F.silu(inputs @ hidden + hidden_bias) @ output + bias)[..., 0]

    def __call__(self, descriptors: Tensor) -> Tensor:
        """The probability that each candidate is a tree."""
        return self.logits(descriptors).mean(0).sigmoid()


def train_verifier(
    descriptors: Tensor, is_tree: Tensor, fold: Tensor, seed: int
) -> tuple[Verifier, Tensor]:
    """Train a network without each fold. Also returns the probabilities of those left out."""
    generator = torch.Generator().manual_seed(seed)
    folds, (count, size) = int(fold.max()) + 1, descriptors.shape
    shapes = ((size, _HIDDEN), (1, _HIDDEN), (_HIDDEN, 1), (1, 1))
    start = (
        torch.randn(folds, *shape, generator=generator) * 0.5 / math.sqrt(size) for shape in shapes
    )
    weights = [values.to(descriptors).requires_grad_() for values in start]
    model = Verifier(descriptors.mean(0), descriptors.std(0) + 1e-6, *weights)
    # A normal prior on the weights, which matters the more the fewer labels there are.
    optimiser = torch.optim.Adam(weights, 0.01, weight_decay=2 / count)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    draws = torch.randint(count, (_STEPS, _BATCH), generator=generator).to(fold.device)
    seen = fold != torch.arange(folds, device=fold.device)[:, None]
    with torch.enable_grad():
        for step in range(_STEPS):
            rows = draws[step]
            target = is_tree[rows].to(descriptors).expand(folds, -1)
            loss = F.binary_cross_entropy_with_logits(
                model.logits(descriptors[rows]), target, reduction="none"
            )
            optimiser.zero_grad()
            ((loss * seen[:, rows]).sum(1) / seen[:, rows].sum(1).clamp(min=1)).sum().backward()
            optimiser.step()
            schedule.step()
    model = Verifier(*(values.detach().float().cpu() for values in vars(model).values()))
    return model, model.logits(descriptors).gather(0, fold[None])[0].sigmoid()
