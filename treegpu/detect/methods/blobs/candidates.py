"""Crowns as blobs in scale space (Mahour 2018, chapters 4 and 5)."""

import math

import torch
from torch import Tensor

from treegpu.detect.methods.blobs.profiles import fit_profiles, life_span
from treegpu.detect.methods.blobs.scalespace import BORDER, Level, falloff, hessian_pyramid
from treegpu.detect.trees import Trees
from treegpu.ops.filters import filled
from treegpu.ops.peaks import interior_peaks, neighbourhoods, vertex
from treegpu.settings.detect import BlobSettings

# Second differences blur, by about this variance in pixels², which would enlarge small crowns.
_DIFFERENCE_VARIANCE = {"discrete": 0.125, "sampled": 0.0}
_LEAST_CONTRAST = 1e-4
# At equal contrast, a large blob is more often a tree than a small one is.
_SIZE_POWER = 0.3


def scale_ladder(diameters_px: tuple[float, float], count: int) -> list[float]:
    """``count`` scales over the diameters, one below them, and enough above to reach double."""
    low, high = (diameter**2 / 8 for diameter in diameters_px)
    ratio = max((high / low) ** (1 / (count - 1)), 1.1)
    inside = math.floor(math.log(high / low, ratio) + 1.5)
    above = max(1, math.floor(math.log(2.001, ratio)))
    return [low * ratio**k for k in range(-1, inside + above)]


def blob_candidates(
    images: Tensor,
    pixel_m: tuple[float, float],
    diameters_m: tuple[float, float],
    settings: BlobSettings,
    least_score: float,
) -> Trees:
    """The bright blobs in ``(B, H, W)``, as maxima over position and scale, with their profiles.

    A blob's contrast is the height of the Gaussian blob that would give the same response. Its
    score is that, weighted a little by its size against the middle of the crown range. Some blobs
    under ``least_score`` may be returned.
    """
    unit = math.sqrt(math.prod(pixel_m))
    diameters_px = diameters_m[0] / unit, diameters_m[1] / unit
    ladder = scale_ladder(diameters_px, settings.scales)
    whole = filled(images, 2.5 * diameters_px[1])
    levels = hessian_pyramid(whole, ladder, settings.kernel, pixel_m[0] / pixel_m[1])
    typical_m = math.sqrt(math.prod(diameters_m))
    least_contrast = least_score / (1.5 * diameters_m[1] / typical_m) ** _SIZE_POWER
    least = (max(least_contrast, _LEAST_CONTRAST) / 4) ** 2
    last = diameters_px[1] ** 2 / 8 * math.sqrt(ladder[1] / ladder[0])
    found = [
        _maxima(levels, k, least, images.shape)
        for k in range(1, len(ladder) - 1)
        if ladder[k] <= last
    ]
    index, row, col, level, start, response = (
        torch.cat(parts) for parts in zip(*found, strict=True)
    )

    scales, shift = images.new_tensor(ladder), None
    profile = torch.stack([own.at(index, row, col, start) for own in levels])
    if settings.profile in ("f2", "f4"):
        # These models describe the profile at the nearest pixel's centre.
        shift = ((row - row.round()) ** 2 + (col - col.round()) ** 2).to(images.dtype)
        profile *= falloff((shift / (scales[:, None] + start)).clamp_(max=0.9))
    span = life_span(scales, profile, level)
    fit = fit_profiles(
        scales, profile, span, start, shift, free_delta=settings.profile in ("f3", "f4")
    )
    s0 = torch.maximum(fit.s0 - _DIFFERENCE_VARIANCE[settings.kernel], fit.s0 / 2)
    diameter_m, contrast = (8 * s0).sqrt() * unit, 4 * response.sqrt()
    attributes = {
        "contrast": contrast,
        "delta": fit.delta,
        "lifetime_m2": fit.lifetime * unit**2,
        "volume": fit.volume * unit**4,
        "error": fit.error,
    }
    score = contrast * (diameter_m / typical_m) ** _SIZE_POWER
    return Trees(index, row.to(score) + 0.5, col.to(score) + 0.5, diameter_m, score, attributes)


def _maxima(levels: list[Level], k: int, least: float, shape: torch.Size) -> tuple[Tensor, ...]:
    """Image, row, column, level, scale and response of the refined maxima of one level."""
    own = levels[k]
    # A peak between pixels and scales is higher than its nearest sample.
    index, row, col = interior_peaks(own.response, 0.5 * least)
    seen = torch.stack(vertex(neighbourhoods(own.response, index, row, col)))
    # In float32, which sample is nearest could depend on where in its tile a blob lies.
    corner = torch.stack([row, col]).double() - BORDER
    ends = corner.new_tensor(shape[1:])[:, None] - 1
    scale = torch.full_like(seen[0], own.s)
    for _ in range(2):
        free = (corner + _unbiased(seen, (own.s + scale) / own.step**2)) * own.step
        place = free.clamp(min=-0.45).clamp_(max=ends + 0.45)
        below, here, above = (
            level.at(index, place[0], place[1], scale) for level in levels[k - 1 : k + 2]
        )
        offset = ((above - below) / (2 * (2 * here - above - below))).nan_to_num_(0).clamp_(-1, 1)
        scale = own.s * (levels[k + 1].s / own.s) ** offset
    top = here + offset * (above - below) / 4
    # The mirrored margin holds twins of the image's blobs.
    inside = (free - place).abs().amax(0) < 0.1 + 0.1 * own.step
    # Levels on different grids can each find the other a little higher, which must not lose a blob.
    peak = (here > 0.995 * torch.maximum(below, above)) & (2 * here > above + below)
    kept = (inside & peak & (top >= least)).nonzero()[:, 0]
    found = index, place[0], place[1], torch.full_like(index, k), scale, top
    return tuple(values.take(kept) for values in found)


def _unbiased(seen: Tensor, spread: Tensor) -> Tensor:
    """The ``(2, N)`` offsets at which a Gaussian blob would give a quadratic's ``seen`` offsets.

    A quadratic draws a narrow peak towards its nearest sample, by up to 0.05 of a level's pixel.
    """
    offset, steps = seen, torch.arange(-1, 2, device=seen.device)[:, None, None]
    for _ in range(3):
        away = (offset - steps) ** 2 / spread
        expected = torch.stack(vertex(falloff(away[:, None, 0] + away[:, 1])))
        offset = (offset + seen - expected).clamp_(-0.6, 0.6)
    return offset
