"""From a method's name, or a model, to the class that implements it."""

import pkgutil

from treegpu.detect.base import Detector
from treegpu.detect.model import Model
from treegpu.settings.detectors import DETECTORS


def detector_class(method: str) -> type[Detector]:
    """The class that is registered under a name."""
    return pkgutil.resolve_name(DETECTORS[method])


def detector_for(model: Model) -> type[Detector]:
    """The class that runs a model."""
    return detector_class(model.settings.method).variant(model)
