"""The choice among the built-in networks."""

from dataclasses import replace
from typing import Final

from treegpu.detect.finding import find_trees
from treegpu.detect.methods.learned.general.detector import GeneralDetector, network_of, scale_for
from treegpu.detect.methods.learned.general.weights import RGB
from treegpu.detect.model import Model, apply_overrides
from treegpu.detect.sampling import Scene
from treegpu.detect.storage import built_in
from treegpu.errors import InputError, quietly
from treegpu.settings.detect import DetectSettings

# From these pixel sizes on, with and without NIR, the town network does better in towns.
_TOWN_PIXEL_M = {"rgbn": 0.45, "rgb": 0.55}
_TOWN_VIEWS: Final = 2
_SAMPLE_M, _SAMPLES = 100.0, 4
# Outside towns the town network finds few trees or none, which gives such a scene away.
_NO_TOWN_RATIO, _NO_TOWN_MARGIN = 1.5, 10


def town_name(bands: tuple[str, ...]) -> str:
    """The built-in town network for these bands."""
    return "rgbn" if "nir" in bands else "rgb"


def is_town(scene: Scene) -> bool:
    """Whether the town network finds about as many trees in a sample as the general one does."""
    town_count = general_count = 0
    for sample in scene.sample(_SAMPLE_M, _SAMPLES) if scene.sample else ():
        with quietly():
            town, general = (
                find_trees(sample.image, sample.pixel_m, bands=scene.bands, model=built_in(name))
                for name in (town_name(scene.bands), "general")
            )
        town_count, general_count = town_count + len(town), general_count + len(general)
    return general_count <= _NO_TOWN_RATIO * town_count + _NO_TOWN_MARGIN


def with_network_chosen(settings: DetectSettings, scene: Scene) -> DetectSettings:
    """The settings with ``general`` or ``town`` in place of ``auto``."""
    if settings.learned.network != "auto":
        return settings
    town = scene.pixel_m >= _TOWN_PIXEL_M[town_name(scene.bands)] and is_town(scene)
    return replace(
        settings, learned=replace(settings.learned, network="town" if town else "general")
    )


def built_in_model(settings: DetectSettings, scene: Scene) -> Model:
    """The built-in model that suits a scene, under the settings that the user gave."""
    if not set(RGB) <= set(scene.bands):
        raise InputError(
            "the built-in weights need red, green and blue, and the image has "
            f"[{','.join(role or 'unnamed' for role in scene.bands)}]; name the bands with bands=, "
            "or train on them with fit method=learned."
        )
    network = with_network_chosen(settings, scene).learned.network
    model = built_in("general" if network == "general" else town_name(scene.bands))
    given = {key: value for key, value in vars(settings).items() if value is not None}
    if network == "town":
        given["learned"] = replace(settings.learned, views=settings.learned.views or _TOWN_VIEWS)
    model = apply_overrides(model, **given)
    if network == "general" and settings.crown_diameter_m:
        return scaled(model, scale_for(settings.typical_m))
    return model


def town_doubts(model: Model, scene: Scene) -> list[str]:
    """Warnings about a built-in town network on a scene; a fitted one gets none."""
    if model.bands is None or model.network is not built_in(town_name(model.bands)).network:
        return []
    doubts = GeneralDetector.doubts(built_in("general"), scene)
    if model.settings.learned.network == "town" and not is_town(scene):
        doubts.append(
            "the town network finds far fewer trees than the general one, so the image is unlike "
            "all that it has seen; use learned.network=auto."
        )
    return doubts


def scaled(model: Model, factor: float) -> Model:
    """A general model for crowns, and so for pixels, that are ``factor`` times as large."""
    if factor == 1:
        return model
    network = network_of(model)
    finest_m, coarsest_m = network.pixel_range_m
    network = replace(
        network,
        pixel_size_m=network.pixel_size_m * factor,
        pixel_range_m=(finest_m * min(factor, 1), coarsest_m * factor),
    )
    return replace(model, network=network)
