"""Finding, sizing and counting individual trees."""

from treegpu.detect.detector import find_trees, scene_moments
from treegpu.detect.examples import Example
from treegpu.detect.features import feature
from treegpu.detect.fitting import fit
from treegpu.detect.learned.training import Checkpoints
from treegpu.detect.model import Fit, Model
from treegpu.detect.rendering import Allometry, sun_position, synthetic_templates
from treegpu.detect.sharpening import sharpen
from treegpu.detect.templates import Template
from treegpu.detect.trees import Trees
from treegpu.settings.detect import (
    BlobSettings,
    DetectSettings,
    LearnedSettings,
    MaximaSettings,
    TemplateSettings,
    TreeMaskSettings,
)

__all__ = [
    "Allometry",
    "BlobSettings",
    "Checkpoints",
    "DetectSettings",
    "Example",
    "Fit",
    "LearnedSettings",
    "MaximaSettings",
    "Model",
    "Template",
    "TemplateSettings",
    "TreeMaskSettings",
    "Trees",
    "feature",
    "find_trees",
    "fit",
    "scene_moments",
    "sharpen",
    "sun_position",
    "synthetic_templates",
]
