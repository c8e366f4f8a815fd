"""The search over features, sets of templates and thresholds (Ghyselbrecht 2023, section 3.4.1).

Each template's score map is computed once. A set's map is the maximum of its members' maps, and
one sort of its peaks gives every threshold.
"""

import random
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from treegpu.accuracy.matching import Curve
from treegpu.detect.base import Detector
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.patches import cut_patches
from treegpu.detect.methods.templates.empirical import empirical_templates, window_sides
from treegpu.detect.methods.templates.matching import Template, correlation_peaks
from treegpu.detect.methods.templates.rendering import Allometry, synthetic_templates
from treegpu.ops.correlation import match_templates

# Weaker peaks are noise at any useful threshold.
LEAST_CORRELATION = 0.15
_MAX_PATCH_NUMBERS = 2**24


def template_sets(
    detectors: Sequence[Detector], labels: Labels, allometry: Allometry | None, seed: int
) -> list[tuple[Template, ...]]:
    """The sets to try: each grouping as it was made, and random choices of one to three."""
    first = detectors[0]
    settings, unit = first.settings.templates, first.unit_m
    whole: list[list[Template]] = []
    if settings.source != "synthetic":
        sides = window_sides(first.diameters_m, unit, settings.sizes)
        half = max(sides) // 2 + round(min(settings.recentre_m, first.typical_m) / unit)
        every = 1 + len(labels.truth) * (2 * half + 1) ** 2 // _MAX_PATCH_NUMBERS
        trees = [part.truth[::every] for part in labels.parts]
        patches = [
            cut_patches(
                detector.surface,
                labelled,
                half,
                (unit / detector.pixel_m[0], unit / detector.pixel_m[1]),
            )
            for detector, labelled in zip(detectors, trees, strict=True)
        ]
        whole += empirical_templates(torch.cat(patches), sides, unit)
    if settings.source != "empirical":
        whole.append(
            synthetic_templates(first.diameters_m, unit, settings=settings, allometry=allometry)
        )
    library = [template for own in whole for template in own]
    draw = random.Random(seed)
    picks = (
        draw.sample(range(len(library)), min(len(library), draw.randint(1, 3)))
        for _ in range(settings.sets)
    )
    return [
        *map(tuple, whole),
        *(tuple(library[k] for k in own) for own in dict.fromkeys(tuple(sorted(p)) for p in picks)),
    ]


def score_maps(
    detectors: Sequence[Detector], sets: Sequence[Sequence[Template]]
) -> dict[Template, list[Tensor]]:
    """Each template's correlation with each detector, at its lowest on nodata."""
    library = list(dict.fromkeys(template for own in sets for template in own))
    maps = []
    for detector in detectors:
        scores = match_templates(
            detector.surface, [template.on(detector.pixel_m)[None] for template in library]
        )
        missing = detector.surface.isnan()
        maps.append(scores.masked_fill_(missing, -1) if missing.any() else scores)
    return {template: [scores[k] for scores in maps] for k, template in enumerate(library)}


def set_curves(
    detectors: Sequence[Detector],
    labels: Labels,
    sets: Sequence[Sequence[Template]],
    maps: dict[Template, list[Tensor]],
) -> Iterator[Curve]:
    """Each set's precision and recall at every threshold."""
    for own in sets:
        best = (
            reduce(torch.maximum, (maps[template][k] for template in own))
            for k in range(len(detectors))
        )
        peaks = (correlation_peaks(scores, LEAST_CORRELATION) for scores in best)
        yield labels.curve(
            [
                detector.suppress(trees[detector.inside_border(trees)])
                for detector, trees in zip(detectors, peaks, strict=True)
            ]
        )
