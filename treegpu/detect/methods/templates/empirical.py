"""Templates averaged from labelled trees (Ghyselbrecht 2023, section 3.4.1)."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.detect.methods.templates.matching import Template
from treegpu.errors import InputError

GROUPS = (1, 2, 3)
_LEAST_MEMBERS = 5


def window_sides(diameters_m: tuple[float, float], pixel_size_m: float, count: int) -> list[int]:
    """Odd sides from 0.8 to 1.9 times the typical crown."""
    typical = math.sqrt(math.prod(diameters_m)) / pixel_size_m
    factors = (
        torch.logspace(math.log10(0.8), math.log10(1.9), count).tolist() if count > 1 else [1.3]
    )
    return sorted({max(3, 2 * round((factor * typical - 1) / 2) + 1) for factor in factors})


def empirical_templates(
    patches: Tensor, sides: Sequence[int], pixel_size_m: float
) -> list[list[Template]]:
    """For each side and each of 1, 2 and 3 groups, the groups' mean patches.

    ``patches`` is ``(T, side, side)``. Whatever margin it has beyond the largest of ``sides`` is
    how far a patch may be moved to line up with the others, as field positions are often off.
    """
    usable = patches.isfinite().all(2).all(1) & (patches.std((1, 2)) > 1e-6)
    if usable.sum() < _LEAST_MEMBERS:
        raise InputError(
            f"{int(usable.sum())} labelled trees lie on varied, valid pixels, and the others would "
            f"give a flat template; label at least {_LEAST_MEMBERS}."
        )
    patches = _recentred(patches[usable], max(sides), sides[len(sides) // 2])
    sets = []
    for side in sides:
        vectors = _standardised(_middle(patches, side))
        for count in GROUPS:
            if len(vectors) >= count * _LEAST_MEMBERS:
                group = _grouped(vectors, count)
                members = [own for k in range(count) if (own := group == k).any()]
                sets.append(
                    [
                        Template(
                            vectors[own].mean(0).reshape(side, side),
                            pixel_size_m,
                            math.nan,
                            f"{side} px, group {k} of {count}",
                        )
                        for k, own in enumerate(members, 1)
                    ]
                )
    return sets


def _middle(patches: Tensor, side: int) -> Tensor:
    start = (patches.shape[-1] - side) // 2
    return patches[:, start : start + side, start : start + side]


def _standardised(patches: Tensor) -> Tensor:
    vectors = patches.flatten(-2)
    return F.normalize(vectors - vectors.mean(-1, keepdim=True), dim=-1)


def _recentred(patches: Tensor, side: int, compared: int) -> Tensor:
    """Cut each patch to ``side`` where its middle correlates best with the mean of all."""
    slack = (patches.shape[-1] - side) // 2
    steps = torch.arange(side, device=patches.device)
    index = torch.arange(len(patches), device=patches.device)[:, None, None]
    cut, near = _middle(patches, side), _middle(patches, compared + 2 * slack)
    size = near.shape[1:]

    def correlated(values: Tensor, kernel: Tensor) -> Tensor:
        product = torch.fft.rfft2(values) * torch.fft.rfft2(kernel, size).conj()
        return torch.fft.irfft2(product, size)[:, : 2 * slack + 1, : 2 * slack + 1]

    near, box = near - near.mean((1, 2), keepdim=True), near.new_ones(compared, compared)
    norm = (
        (correlated(near**2, box) - correlated(near, box) ** 2 / compared**2)
        .clamp_(min=1e-12)
        .sqrt_()
    )
    for _ in range(3 if slack else 0):
        mean = _standardised(_middle(cut, compared)).mean(0).reshape(compared, compared)
        best = (correlated(near, mean) / norm).flatten(1).argmax(1)[:, None, None]
        shift = torch.stack([best // (2 * slack + 1), best % (2 * slack + 1)])
        # The labels are right on average, so the patches as a whole must not drift.
        shift = (shift + slack - shift.float().mean(1, keepdim=True).round().long()).clamp_(
            0, 2 * slack
        )
        cut = patches[index, shift[0] + steps[:, None], shift[1] + steps]
    return cut


def _grouped(vectors: Tensor, count: int) -> Tensor:
    """k-means by correlation, from slices along the direction in which the patches differ most."""
    centred = vectors - vectors.mean(0)
    along = centred @ centred[centred.square().sum(1).argmax()]
    for _ in range(8):
        along = F.normalize(centred @ (along @ centred), dim=0)
    group = along.argsort().argsort() * count // len(vectors)
    for _ in range(12):
        means = F.normalize(F.one_hot(group, count).T.to(vectors) @ vectors, dim=1)
        group = (vectors @ means.T).argmax(1)
    return group
