"""Rasters as pictures: ``(H, W, 3)`` uint8, white where there is no data."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from treegpu.report.page import Figure

Picture = NDArray[np.uint8]

_MAX_SIDE = 1600
_OUTLINE = (255, 226, 40)


def display_bands(roles: Sequence[str]) -> list[int]:
    """The bands to show as red, green and blue. Unnamed ones are taken to start at blue."""
    for wanted in (("red", "green", "blue"), ("nir", "red", "green")):
        if set(wanted) <= set(roles):
            return [roles.index(role) for role in wanted]
    return [2, 1, 0] if len(roles) >= 3 else [0, 0, 0]


def stretch(bands: NDArray[Any]) -> Picture:
    """Three bands, each stretched between its 1st and 99th percentile and lightened."""
    known = np.isfinite(bands).all(0)
    picture = np.full((*known.shape, 3), 255, np.uint8)
    if known.any():
        values = bands[:, known]
        low, high = np.percentile(
            values[:, :: 1 + known.sum() // 100_000], (1, 99), 1, keepdims=True
        )
        low -= 0.04 * (high - low)
        level = np.clip((values - low) / np.maximum(high - low, 1e-30), 0, 1)
        picture[known] = (255 * level.astype(np.float32) ** 0.65).T
    return picture


def with_detail(bands: NDArray[Any], pan: NDArray[Any], scale: float) -> NDArray[Any]:
    """Blocky bands smoothed and multiplied by the pan band's local contrast, for display only."""

    def smooth(values: NDArray[Any]) -> NDArray[Any]:
        known = np.isfinite(values)
        sums = ndimage.gaussian_filter(np.where(known, values, 0), scale / 2, axes=(-2, -1))
        weights = ndimage.gaussian_filter(known.astype(np.float32), scale / 2, axes=(-2, -1))
        return np.where(known, sums, np.nan) / np.maximum(weights, 1e-6)

    local = smooth(pan)
    return smooth(bands) * np.where(local > 0, pan / np.maximum(local, 1e-30), 1)


def coloured(labels: NDArray[Any], colours: Sequence[tuple[int, int, int]]) -> Picture:
    """Labels from 1 in their colours."""
    return np.array([(255, 255, 255), *colours], np.uint8)[labels]


def graded(values: NDArray[Any]) -> Picture:
    """Values from 0 to 1, from dark to light."""
    ramp = colormaps["magma"].with_extremes(bad="white")
    return np.ascontiguousarray(ramp(values, bytes=True)[..., :3])


def outlined(picture: Picture, ids: NDArray[Any], side: int = _MAX_SIDE) -> Picture:
    """A picture, enlarged up to ``side``, with the borders of numbered regions drawn on."""
    zoom = max(1, min(8, side // max(ids.shape)))
    picture = picture.repeat(zoom, 0).repeat(zoom, 1)
    ids = ids.astype(np.int32).repeat(zoom, 0).repeat(zoom, 1)
    picture[1:][ids[1:] != ids[:-1]] = _OUTLINE
    picture[:, 1:][ids[:, 1:] != ids[:, :-1]] = _OUTLINE
    return picture


def figure(caption: str, picture: Picture, *, photo: bool = False, small: bool = False) -> Figure:
    """Embed a picture: a map as PNG, and a photograph as JPEG."""
    image = Image.fromarray(picture)
    step = math.ceil(max(image.size) / _MAX_SIDE)
    if step > 1:
        image = image.reduce(step) if photo else Image.fromarray(picture[::step, ::step])
    buffer = io.BytesIO()
    if photo:
        image.save(buffer, "JPEG", quality=90, subsampling=0)
    else:
        image.save(buffer, "PNG", compress_level=4)
    style = " ".join(["pixelated"] * (max(image.size) < 400) + ["small"] * small)
    return Figure(caption, data_uri(buffer, "jpeg" if photo else "png"), style)


def data_uri(buffer: io.BytesIO, kind: str) -> str:
    """An encoded image as the source of an ``img``."""
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
