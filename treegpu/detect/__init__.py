"""Finding, sizing and counting individual trees."""

from treegpu.detect.examples import Example
from treegpu.detect.features import feature
from treegpu.detect.finding import find_trees, scene_moments
from treegpu.detect.fitting.search import fit
from treegpu.detect.methods.learned.stages import Checkpoints
from treegpu.detect.methods.templates.matching import Template
from treegpu.detect.methods.templates.rendering import Allometry, sun_position, synthetic_templates
from treegpu.detect.model import Fit, Model
from treegpu.detect.sharpening import sharpen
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
