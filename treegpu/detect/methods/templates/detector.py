"""The detector ``method=templates``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from treegpu.accuracy.matching import Curve
from treegpu.detect.base import Detector
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.methods.templates import search
from treegpu.detect.methods.templates.matching import template_candidates
from treegpu.detect.methods.templates.rendering import synthetic_templates
from treegpu.detect.model import Model
from treegpu.detect.trees import Trees

_CORRELATION = 0.45


class TemplateDetector(Detector):
    """Peaks of the best correlation with a model's templates, or with drawn ones."""

    least_score = 0.0

    @classmethod
    def filter_reach_m(cls, model: Model, largest_m: float) -> float:
        halves_m = [
            len(template.values) * template.pixel_size_m / 2 for template in model.templates
        ]
        return max([super().filter_reach_m(model, largest_m), *halves_m])

    def candidates(self, least: float) -> Trees:
        templates = self.model.templates or synthetic_templates(
            self.diameters_m, self.unit_m, settings=self.settings.templates
        )
        return template_candidates(self.surface, self.pixel_m, templates, least)

    def default_candidates(self) -> Trees:
        """Correlation is blind to contrast, so the feature must be high there as well."""
        trees = self.valid_candidates(_CORRELATION)
        return trees[trees.at(self.surface) >= self.default_threshold()[trees.image]]

    @classmethod
    def learned_models(
        cls, detectors: Sequence[Detector], labels: Labels, options: FitOptions
    ) -> Iterator[tuple[str, Model, Curve]]:
        sets = search.template_sets(detectors, labels, options.allometry, options.seed)
        curves = search.set_curves(detectors, labels, sets, search.score_maps(detectors, sets))
        for templates, curve in zip(sets, curves, strict=True):
            name = "; ".join(template.name for template in templates)
            yield name, replace(detectors[0].model, templates=templates), curve
