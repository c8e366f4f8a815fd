"""Crowns as rays from their tops: growing them, and keeping them apart and on the image."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from treegpu.detect.trees import Trees
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.filters import gaussian_mean, sample
from treegpu.ops.neighbours import close_pairs

RAYS = 32
_SAMPLES = 32
# A crown ends where the image has fallen by this share of the way from its top to the ground.
_EDGE = 0.6
# How far a crown of known size may grow, in its radii.
_STRETCH = 1.6
# Crowns stay this far from a border, so that rounding cannot take them across it.
_GAP_M = 0.002
_LEAST_SHARE = 0.6


def ray_directions(like: Tensor) -> tuple[Tensor, Tensor]:
    """``(RAYS,)`` steps down the rows and along the columns, of unit length on the ground."""
    angles = torch.arange(RAYS, dtype=like.dtype, device=like.device) * (2 * math.pi / RAYS)
    return angles.sin(), angles.cos()


def grow(
    images: Tensor, trees: Trees, pixel_m: tuple[float, float], diameters_m: tuple[float, float]
) -> Tensor:
    """``(T, RAYS)`` distances in metres from each top to its crown's edge, in bright-crown images.

    A ray ends where the image has fallen most of the way to the ground, at a valley, at nodata, or
    at the line that parts two neighbours in proportion to their sizes. So crowns do not overlap.
    """
    sigma = diameters_m[0] / 8
    surface = gaussian_mean(images, (sigma / pixel_m[0], sigma / pixel_m[1])).masked_fill_(
        images.isnan(), math.nan
    )
    limit = (trees.diameter_m * _STRETCH / 2).nan_to_num(diameters_m[1] / 2)
    down, along = ray_directions(images)
    steps = torch.linspace(0, 1.25, _SAMPLES + 1, dtype=images.dtype, device=images.device)[
        :, None, None
    ]
    parts = [images.new_empty(0, RAYS)]
    for part in chunks(len(trees), chunk_numbers(images.device) // (RAYS * _SAMPLES)):
        own, distance = trees[part], steps * limit[part, None]
        row = own.row[:, None] + distance * down / pixel_m[0]
        col = own.col[:, None] + distance * along / pixel_m[1]
        values = sample(surface, own.image[:, None], row, col)
        top = own.at(surface)[:, None]
        lowest = torch.where(values.isnan(), top, values).cummin(0).values
        depth = top - lowest[-1].quantile(0.3, dim=1, keepdim=True)
        level = top - _EDGE * depth
        going = (values >= level) & (
            values - lowest <= 0.15 * depth + (lowest > top - 0.2 * depth) * depth
        )
        going &= (row >= 0) & (row <= images.shape[1]) & (col >= 0) & (col <= images.shape[2])
        count = going.cumprod(0).sum(0, keepdim=True).clamp_(1, _SAMPLES)
        inner, outer = values.gather(0, count - 1)[0], values.gather(0, count)[0]
        between = (
            torch.where(outer < level, (inner - level) / (inner - outer), 0)
            .nan_to_num_(0)
            .clamp_(0, 1)
        )
        parts.append(((count[0] - 1 + between) * 1.25 / _SAMPLES).clamp_(max=1) * limit[part, None])
    radii = torch.cat(parts)
    # One ray that slips through a gap, or stops at a speck, should not shape the crown.
    radii = torch.stack([radii.roll(shift, 1) for shift in range(-2, 3)]).median(0).values
    radii = _parted(radii.clamp_(min=min(pixel_m) / 2), trees, pixel_m)
    return clip_to_image(radii, trees, pixel_m, images.shape[1:])


def _parted(radii: Tensor, trees: Trees, pixel_m: tuple[float, float]) -> Tensor:
    y, x = trees.row * pixel_m[0], trees.col * pixel_m[1]
    first, second, distance = close_pairs(
        trees.image, y, x, 2 * float(radii.max()) if len(y) else 0
    )
    size = torch.where(trees.diameter_m.isnan(), 2 * radii.mean(1), trees.diameter_m)
    down, along = ray_directions(radii)
    for own, other in ((first, second), (second, first)):
        towards = (
            (y[other] - y[own])[:, None] * down + (x[other] - x[own])[:, None] * along
        ).clamp_(min=1e-9)
        border = (distance**2 * size[own] / (size[own] + size[other]))[:, None] / towards
        radii = radii.scatter_reduce(0, own[:, None].expand_as(border), border, "amin")
    return radii


def clip_to_image(
    radii: Tensor, trees: Trees, pixel_m: tuple[float, float], shape: Sequence[int]
) -> Tensor:
    """``(T, RAYS)`` rays, shortened where they would leave an image of ``shape``."""
    axes = zip((trees.row, trees.col), ray_directions(radii), pixel_m, shape, strict=True)
    for position, step, side_m, length in axes:
        room_px = torch.where(step > 0, length - position[:, None], position[:, None])
        room_m = (room_px * side_m - _GAP_M).clamp_(min=_GAP_M / 10)
        radii = torch.minimum(radii, room_m / step.abs().clamp(min=1e-6))
    return radii


def separate(radii: Tensor, trees: Trees, pixel_m: tuple[float, float]) -> Tensor:
    """``(T, RAYS)`` rays, shortened as little as a straight border between two crowns allows.

    The border is the radical axis of two circles that reach as far towards each other as the
    crowns do. So circles keep the area of their union, unless one's centre lies beyond that line.
    """
    y, x = trees.row * pixel_m[0], trees.col * pixel_m[1]
    longest = radii.amax(1)
    first, second, distance = close_pairs(
        trees.image, y, x, 2 * float(longest.max()) if len(y) else 0
    )
    touching = (distance < longest[first] + longest[second]).nonzero()[:, 0]
    first, second = first[touching], second[touching]
    distance = distance[touching].clamp(min=1e-6)
    down, along = ray_directions(radii)
    towards = (y[second] - y[first])[:, None] * down + (x[second] - x[first])[:, None] * along
    towards = towards / distance[:, None]
    reach, other_reach = (radii[first] * towards).amax(1), (radii[second] * -towards).amax(1)
    border = (distance**2 + reach**2 - other_reach**2) / (2 * distance)
    # A crown within a larger one keeps at least its share of the way between their centres.
    share = distance * reach / (reach + other_reach)
    border = border.clamp(_LEAST_SHARE * share, distance - _LEAST_SHARE * (distance - share))
    for tree, room, cosine in ((first, border, towards), (second, distance - border, -towards)):
        limit = (room - _GAP_M).clamp(min=room / 2)[:, None] / cosine.clamp(min=1e-9)
        radii = radii.scatter_reduce(0, tree[:, None].expand_as(limit), limit, "amin")
    return radii


def with_outlines(trees: Trees, radii: Tensor) -> Trees:
    """The trees with these rays, and the diameters of circles as large as their polygons."""
    return replace(trees, diameter_m=2 * (area_m2(radii) / math.pi).sqrt(), radii_m=radii)


def covered_m2(trees: Trees, pixel_m: tuple[float, float], shape: Sequence[int]) -> Tensor:
    """``(T,)``: each crown's part of the union of all crowns on an image of ``shape``."""
    if trees.radii_m is not None:
        return area_m2(trees.radii_m)
    step = 2 * math.pi / RAYS
    radii = (trees.diameter_m * math.sqrt(step / math.sin(step)) / 2)[:, None].expand(-1, RAYS)
    return area_m2(clip_to_image(separate(radii, trees, pixel_m), trees, pixel_m, shape))


def area_m2(radii: Tensor) -> Tensor:
    """The areas of the polygons through the rays' ends."""
    return (radii * radii.roll(1, 1)).sum(1) * math.sin(2 * math.pi / RAYS) / 2
