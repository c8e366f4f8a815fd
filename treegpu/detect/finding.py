"""Finding trees in an image or a tile, with any detector."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from treegpu.detect.features import band_positions
from treegpu.detect.model import Model
from treegpu.detect.registry import detector_class, detector_for
from treegpu.detect.sampling import Scene, scene_of
from treegpu.detect.trees import Trees
from treegpu.errors import InputError, checked, given_or_default
from treegpu.ops.arrays import Array, as_float, band_roles
from treegpu.ops.devices import chunk_numbers, full_precision, in_batches
from treegpu.ops.moments import Moments
from treegpu.ops.pixels import PixelSize, pixel_sides
from treegpu.settings.detect import DetectSettings


def _in_models_order(
    images: Tensor, roles: Sequence[str], model: Model
) -> tuple[Tensor, Sequence[str]]:
    if model.bands is None or tuple(roles) == model.bands:
        return images, roles
    return images[..., band_positions(model.bands, roles), :, :], model.bands


def prepare_model(model: Model, scene: Scene) -> Model:
    """The model with all that it needs for a scene, such as built-in weights."""
    return detector_class(model.settings.method).prepare(model, scene)


def scene_moments(images: Tensor, bands: Sequence[str], model: Model) -> Moments:
    """All that detection takes from a whole scene. The moments of its tiles add up to this."""
    # Of the built-in networks only the one for coarse pixels reads moments.
    model = prepare_model(model, Scene(tuple(bands), math.inf))
    return detector_for(model).scene_moments(*_in_models_order(images, bands, model), model)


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
        settings: The method and its parameters; blobs by default. ``method="learned"``
            chooses a built-in network, as the command does.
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
    pixel_m = pixel_sides(pixel_size_m)
    scene = scene_of([(images[index], pixel_m) for index in range(len(images))], tuple(roles))
    is_tile = moments is not None or any(origin)
    model = prepare_model(model, replace(scene, sample=None) if is_tile else scene)
    images, order = _in_models_order(images, roles, model)
    detector = detector_for(model)

    def find_in(members: Sequence[int]) -> Trees:
        batch = images[members[0] : members[-1] + 1]
        trees = detector.find(batch, pixel_m, order, model, moments, origin, grow)
        return replace(trees, image=trees.image + members[0])

    size = max(1, chunk_numbers(images.device) // math.prod(images.shape[2:]))
    with full_precision():
        return Trees.joined(in_batches(find_in, range(len(images)), size))
