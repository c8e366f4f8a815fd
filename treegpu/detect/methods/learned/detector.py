"""The detector ``method=learned``, which stands for either network."""

from dataclasses import replace

from treegpu.detect.base import Detector
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.methods.learned import builtin
from treegpu.detect.methods.learned.general.detector import GeneralDetector
from treegpu.detect.methods.learned.general.weights import RGB, GeneralNetwork
from treegpu.detect.methods.learned.town.detector import TownDetector
from treegpu.detect.methods.learned.town.fitting import fit_town
from treegpu.detect.model import Fit, Model
from treegpu.detect.sampling import Scene
from treegpu.errors import InputError
from treegpu.settings.detect import DetectSettings


def _with_network_to_fit(settings: DetectSettings, scene: Scene) -> DetectSettings:
    """Only the town network reads any bands, and learns from random weights."""
    options = settings.learned
    if set(RGB) <= set(scene.bands) and options.start == "builtin":
        return builtin.with_network_chosen(settings, scene)
    if options.network == "general":
        raise InputError(
            "learned.network=general starts from its built-in weights, on red, green and blue; "
            "name those with bands=, and leave learned.start out, or use learned.network=town."
        )
    return replace(settings, learned=replace(options, network="town"))


class LearnedDetector(Detector):
    """Chooses a network, and hands the work to that network's class."""

    @classmethod
    def prepare(cls, model: Model, scene: Scene) -> Model:
        return model if model.network else builtin.built_in_model(model.settings, scene)

    @classmethod
    def prepare_fit(cls, settings: DetectSettings, scene: Scene) -> Model:
        settings = _with_network_to_fit(settings, scene)
        if settings.learned.network == "town":
            return super().prepare_fit(settings, scene)
        return builtin.built_in_model(settings, scene)

    @classmethod
    def variant(cls, model: Model) -> type[Detector]:
        return GeneralDetector if isinstance(model.network, GeneralNetwork) else TownDetector

    @classmethod
    def doubts(cls, model: Model, scene: Scene) -> list[str]:
        if isinstance(model.network, GeneralNetwork):
            return GeneralDetector.doubts(model, scene)
        return builtin.town_doubts(model, scene)

    @classmethod
    def train(
        cls, labels: Labels, bands: tuple[str, ...], settings: DetectSettings, options: FitOptions
    ) -> Fit:
        settings = _with_network_to_fit(settings, labels.scene(bands))
        if settings.learned.network == "town":
            return fit_town(labels, bands, settings, options)
        # Imported here, as kornia takes a third of a second to load and only training needs it.
        from treegpu.detect.methods.learned.general.fitting import fit_general

        return fit_general(labels, bands, settings, options)
