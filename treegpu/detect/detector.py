"""Finding trees in an image or a tile: its bands, its pixel size, and how far a tile must reach."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from treegpu.detect import sizes
from treegpu.detect.blobs import scale_ladder
from treegpu.detect.learned.network import GRAIN_PX, REACH_PX
from treegpu.detect.learned.tops import AROUND_PX, zoom
from treegpu.detect.maxima import window_sides
from treegpu.detect.model import Model
from treegpu.detect.scalespace import coarsest_step
from treegpu.detect.stack import Stack, completed, moments_of, visible_diameters
from treegpu.detect.storage import with_weights
from treegpu.detect.trees import Trees
from treegpu.errors import InputError, checked, given_or_default, warn
from treegpu.ops.arrays import Array, as_float, band_roles
from treegpu.ops.devices import chunk_numbers, full_precision, in_batches
from treegpu.ops.moments import Moments
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.ops.resampling import rescaled
from treegpu.settings.detect import DetectSettings

# A network sees a typical crown this many pixels across, as the built-in ones do.
_CROWN_PX = 11.18
_MOST_ZOOM = 8


def _in_models_order(
    images: Tensor, roles: Sequence[str], model: Model
) -> tuple[Tensor, Sequence[str]]:
    if model.bands is None or tuple(roles) == model.bands:
        return images, roles
    return images[..., _positions(model.bands, roles), :, :], model.bands


def scene_moments(images: Tensor, bands: Sequence[str], model: Model) -> Moments:
    """All that detection takes from a whole scene. The moments of its tiles add up to this."""
    model = with_weights(model, bands)
    return moments_of(*_in_models_order(images, bands, model), model)


def network_pixel_m(model: Model) -> float:
    """The pixel size that a learned model works at, or will once it is trained."""
    if model.network:
        return model.network.pixel_size_m
    typical = model.settings.typical_m
    return model.settings.learned.pixel_size_m or typical / _CROWN_PX


def _network_grid(
    pixel_m: tuple[float, float], model: Model
) -> tuple[tuple[float, float], tuple[float, float], int]:
    """For a learned model: the zoom, the pixel size that results, and the alignment there."""
    factors = zoom(pixel_m, network_pixel_m(model))
    own = pixel_m[0] * factors[0], pixel_m[1] * factors[1]
    diameters_m = visible_diameters(model.settings, math.sqrt(math.prod(own)))
    return factors, own, max(GRAIN_PX, sizes.alignment(own, diameters_m))


def _learned_trees(
    images: Tensor,
    pixel_m: tuple[float, float],
    model: Model,
    moments: Moments,
    origin: tuple[int, int],
    grow: bool,
) -> Trees:
    """Detect at the network's pixel size, and put the trees back on the images' own pixels."""
    factors, own_m, align = _network_grid(pixel_m, model)
    resampled, corner = rescaled(images, factors, origin, align)
    trees = Stack(resampled, own_m, model.bands or (), model, moments).detect(grow)
    row, col = (
        (at * factor + start).clamp_(0.01, side - 0.01)
        for at, factor, start, side in zip(
            (trees.row, trees.col), factors, corner, images.shape[2:], strict=True
        )
    )
    trees = replace(trees, row=row, col=col)
    return trees[images[trees.image, :, row.long(), col.long()].isfinite().all(1)]


def _check_pixels(pixel_m: tuple[float, float], model: Model) -> None:
    if model.network:
        unit, (finest, coarsest) = math.sqrt(math.prod(pixel_m)), model.network.pixel_range_m
        if unit > _MOST_ZOOM * model.network.pixel_size_m:
            raise InputError(
                f"pixels of {unit:.3g} m are too coarse for a model made for {finest:.2g} to "
                f"{coarsest:.2g} m; correct the pixel size, fit a model on such images, or use srm."
            )
        if not 0.97 * finest <= unit <= 1.03 * coarsest:
            warn(
                f"the pixels are {unit:.2g} m, and the model is known to work from {finest:.2g} to "
                f"{coarsest:.2g} m; check the map, or fit on a few labelled tiles."
            )


def reach_px(pixel_m: tuple[float, float], bands: Sequence[str], model: Model) -> tuple[int, int]:
    """How far around a tile the image bears on its trees, and the alignment of its corner.

    That is the filters' reach and three steps from rival to rival. Suppression, and reconstruction
    along a flat ridge, can in principle carry further.
    """
    settings = completed(model.settings, model.bands or bands)
    if settings.method == "learned":
        _check_pixels(pixel_m, model)
        _, own_m, align = _network_grid(pixel_m, model)
        high = settings.diameters_m[1]
        tops = (REACH_PX + AROUND_PX) * max(own_m) + 3 * (settings.min_distance_m or 0)
        return math.ceil((max(tops, 2.5 * high) + high + align * max(own_m)) / min(pixel_m)) + 2, 1
    unit = math.sqrt(math.prod(pixel_m))
    low, high = visible_diameters(settings, unit)
    rivals = max(settings.min_distance_m or 0, high)
    filters = max([2.5 * high, *(len(t.values) * t.pixel_size_m / 2 for t in model.templates)])
    maxima, align = settings.maxima, 1
    if model.verifier:
        filters = max(filters, 5.2 * math.sqrt(low * high))
    if settings.method == "blobs":
        align = coarsest_step(scale_ladder((low / unit, high / unit), settings.blobs.scales)[-1])
    elif settings.method == "maxima":
        filters += 5 * (maxima.disk_m or 0) + 3 * (maxima.sigma_m or 0)
        if maxima.window == "blocks":
            align = math.lcm(*window_sides(maxima, pixel_m))
    return math.ceil((filters + 3 * rivals) / min(pixel_m)), align


def find_trees(
    image: Array,
    pixel_size_m: PixelSize,
    *,
    bands: Sequence[str] | None = None,
    settings: DetectSettings | None = None,
    model: Model | None = None,
    grow: bool = False,
    moments: Moments | None = None,
    origin: tuple[int, int] = (0, 0),
) -> Trees:
    """Find and size the trees in an image, or in a batch of them, in raster order.

    Args:
        image: ``(H, W)``, ``(K, H, W)`` or ``(B, K, H, W)``, with NaN for nodata and clouds.
        pixel_size_m: One number, or a pixel's height and width.
        bands: The bands' roles, such as ``("red", "green", "blue", "nir")``.
        settings: The method and its parameters; blobs by default.
        model: A fitted detector, instead of ``settings``.
        grow: Also grow each crown's outline, and take its diameter from that.
        moments: For a tile, the :func:`scene_moments` of its scene.
        origin: For a tile, the row and column of its corner in the scene.
    """
    if settings is not None and model is not None:
        raise InputError("a model holds its own settings; give either settings or model.")
    images = as_float(image)
    if not 2 <= images.ndim <= 4 or not images.numel():
        raise InputError(f"the image has shape {tuple(images.shape)}; give (bands, rows, columns).")
    images = images.reshape((1,) * (4 - images.ndim) + images.shape)
    if model is None:
        model = Model(given_or_default(settings, DetectSettings))
    model, roles = checked(model, Model, "model"), band_roles(bands, images.shape[1])
    model, pixel_m = with_weights(model, roles), pixel_sides(pixel_size_m)
    images, order = _in_models_order(images, roles, model)
    _check_pixels(pixel_m, model)

    def work(members: Sequence[int]) -> Trees:
        own = images[members[0] : members[-1] + 1]
        if model.network:
            trees = _learned_trees(own, pixel_m, model, moments or Moments.of(own), origin, grow)
        else:
            trees = Stack(own, pixel_m, order, model, moments).detect(grow)
        return replace(trees, image=trees.image + members[0])

    size = max(1, chunk_numbers(images.device) // math.prod(images.shape[2:]))
    with full_precision():
        return Trees.joined(in_batches(work, range(len(images)), size))


def _positions(wanted: Sequence[str], roles: Sequence[str]) -> list[int]:
    """Where a model's bands are in an image."""
    if all(role and role in roles for role in wanted):
        return [roles.index(role) for role in wanted]
    if len(wanted) == len(roles) and not any(wanted):
        return list(range(len(roles)))
    own, given = (",".join(role or "unnamed" for role in names) for names in (wanted, roles))
    raise InputError(
        f"the model needs the bands [{own}], and the image has [{given}]; "
        "name them with bands=, or fit a model on these bands."
    )
