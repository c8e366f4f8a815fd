"""Crown sizes of trees that were found some other way, from their profiles in scale space."""

import math

import torch
from torch import Tensor

from treegpu.detect.methods.blobs.candidates import scale_ladder
from treegpu.detect.methods.blobs.profiles import fit_profiles, life_span
from treegpu.detect.methods.blobs.scalespace import coarsest_step, hessian_pyramid
from treegpu.detect.trees import Trees
from treegpu.ops.filters import filled
from treegpu.ops.neighbours import close_pairs

_SCALES = 6
# A clump of trees is a blob too, so a crown is at most this many times as wide as its nearest
# neighbour is far.
_WIDEST = 1.5
_LEAST_RESPONSE = 1e-9


def _ladder(pixel_m: tuple[float, float], diameters_m: tuple[float, float]) -> list[float]:
    unit = math.sqrt(math.prod(pixel_m))
    return scale_ladder((diameters_m[0] / unit, diameters_m[1] / unit), _SCALES)


def alignment(pixel_m: tuple[float, float], diameters_m: tuple[float, float]) -> int:
    """Tiles that start at a multiple of this give the sizes that their scene does."""
    return coarsest_step(_ladder(pixel_m, diameters_m)[-1])


def profile_diameters(
    surface: Tensor, trees: Trees, pixel_m: tuple[float, float], diameters_m: tuple[float, float]
) -> Tensor:
    """``(T,)`` diameters within the range, from ``(B, H, W)`` images with bright crowns.

    A tree that is no blob at any scale, as in a closed canopy, gets the middle of the range, or
    less if its neighbours leave no room for that.
    """
    if not len(trees):
        return trees.diameter_m
    (low, high), unit = diameters_m, math.sqrt(math.prod(pixel_m))
    first, second, distance = close_pairs(
        trees.image, trees.row * pixel_m[0], trees.col * pixel_m[1], high / _WIDEST
    )
    widest = torch.full_like(trees.row, high)
    for own in (first, second):
        widest = widest.scatter_reduce(0, own, (_WIDEST * distance).clamp(min=low), "amin")

    ladder = _ladder(pixel_m, diameters_m)
    whole = filled(surface, 2.5 * high / unit)
    # A top is seldom at its blob's very centre, so the best of five places counts.
    steps = surface.new_tensor([[0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]])[..., None]
    responses = []
    for rung in hessian_pyramid(whole, ladder, aspect=pixel_m[0] / pixel_m[1]):
        row, col = (
            (at - 0.5 + step * math.sqrt(rung.s)).clamp(0, side - 1)
            for at, step, side in zip(
                (trees.row, trees.col), (steps[0], steps[1]), surface.shape[1:], strict=True
            )
        )
        responses.append(rung.between(trees.image, row, col).amax(0))
    profile, scales = torch.stack(responses).clamp_(min=_LEAST_RESPONSE), surface.new_tensor(ladder)
    allowed = scales[1:-1, None] <= 1.001 * (widest / unit) ** 2 / 8
    top, level = (profile[1:-1] * allowed).max(0)
    span = life_span(scales, profile, level + 1)
    fit = fit_profiles(scales, profile, span, scales[level + 1], None, free_delta=False)
    measured = torch.where(top > _LEAST_RESPONSE, (8 * fit.s0).sqrt() * unit, math.sqrt(low * high))
    return torch.minimum(measured, widest).clamp_(min=low)
