"""The search over features, sets of templates and thresholds (Ghyselbrecht 2023, section 3.4.1).

Each template's score map is computed once. A set's map is the maximum of its members' maps, and
one sort of its peaks gives every threshold.
"""

import math
import random
from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from treegpu.accuracy.matching import Curve
from treegpu.detect.empirical import cut_patches, empirical_templates, window_sides
from treegpu.detect.examples import Labels
from treegpu.detect.rendering import Allometry, synthetic_templates
from treegpu.detect.stack import Stack
from treegpu.detect.templates import Template, correlation_peaks
from treegpu.ops.correlation import match_templates

# Weaker peaks are noise at any useful threshold.
LEAST_CORRELATION = 0.15
_MAX_PATCH_NUMBERS = 2**24


def template_sets(
    stacks: Sequence[Stack], labels: Labels, allometry: Allometry | None, seed: int
) -> list[tuple[Template, ...]]:
    """The sets to try: each grouping as it was made, and random choices of one to three."""
    first = stacks[0]
    settings, unit = first.settings.templates, first.unit_m
    whole: list[list[Template]] = []
    if settings.source != "synthetic":
        sides = window_sides(first.diameters_m, unit, settings.sizes)
        half = max(sides) // 2 + round(min(settings.recentre_m, first.typical_m) / unit)
        every = 1 + len(labels.truth) * (2 * half + 1) ** 2 // _MAX_PATCH_NUMBERS
        trees = [part.truth[::every] for part in labels.parts]
        patches = [
            cut_patches(
                stack.surface, own, half, (unit / stack.pixel_m[0], unit / stack.pixel_m[1])
            )
            for stack, own in zip(stacks, trees, strict=True)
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
    stacks: Sequence[Stack], sets: Sequence[Sequence[Template]]
) -> dict[Template, list[Tensor]]:
    """Each template's correlation with each stack, at its lowest on nodata."""
    library = list(dict.fromkeys(template for own in sets for template in own))
    maps = []
    for stack in stacks:
        scores = match_templates(
            stack.surface, [template.on(stack.pixel_m)[None] for template in library]
        )
        missing = stack.surface.isnan()
        maps.append(scores.masked_fill_(missing, -1) if missing.any() else scores)
    return {template: [scores[k] for scores in maps] for k, template in enumerate(library)}


def set_curves(
    stacks: Sequence[Stack],
    labels: Labels,
    sets: Sequence[Sequence[Template]],
    maps: dict[Template, list[Tensor]],
) -> Iterator[Curve]:
    """Each set's precision and recall at every threshold."""
    for own in sets:
        best = (
            reduce(torch.maximum, (maps[template][k] for template in own))
            for k in range(len(stacks))
        )
        peaks = (correlation_peaks(scores, LEAST_CORRELATION) for scores in best)
        yield labels.curve([stack.apart(trees) for stack, trees in zip(stacks, peaks, strict=True)])


def crowns_are_bright(stacks: Sequence[Stack], labels: Labels) -> bool:
    """Whether the feature is higher at the labelled trees than a crown's width away from them."""
    contrast = 0.0
    for stack, part in zip(stacks, labels.parts, strict=True):
        step = stack.typical_m / 4
        patches = cut_patches(
            stack.surface, part.truth, 3, (step / stack.pixel_m[0], step / stack.pixel_m[1])
        )
        contrast += float((patches[:, 2:5, 2:5].nanmean((1, 2)) - patches.nanmean((1, 2))).nansum())
    return not math.isfinite(contrast) or contrast >= 0
