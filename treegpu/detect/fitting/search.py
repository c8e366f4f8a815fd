"""Tuning a detector on labelled trees."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, get_args

import numpy as np
import torch

from treegpu.accuracy.matching import Criterion, Curve
from treegpu.detect import features
from treegpu.detect.base import Detector, Trial
from treegpu.detect.examples import Example, Labels
from treegpu.detect.fitting.blocks import Blocks
from treegpu.detect.fitting.calibration import calibrated
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.fitting.patches import crowns_are_bright, quantiles
from treegpu.detect.fitting.verifier import train_verifier
from treegpu.detect.methods.learned.stages import Checkpoints
from treegpu.detect.methods.templates.rendering import Allometry
from treegpu.detect.model import Fit, Model
from treegpu.detect.registry import detector_class
from treegpu.detect.trees import Trees
from treegpu.errors import InputError, checked, given_or_default
from treegpu.ops.arrays import band_roles
from treegpu.ops.devices import Progress, full_precision
from treegpu.ops.filters import roughness
from treegpu.settings.detect import DetectSettings

# Settings are searched on a sample of about this many pixels; thresholds are set on all.
_SEARCH_PIXELS = 3_000_000
# A change must gain this much F, or it is taken for chance.
_GAIN = 0.001
# The shares of the labelled trees that a tree mask may leave out.
_MASKED_SHARES = (0.02, 0.06, 0.12, 0.2)
_CANDIDATES_A_TREE = 8
_FOLDS = 4
_LEAST_TO_VERIFY = 40


def fit(
    examples: Sequence[Example],
    *,
    bands: Sequence[str] | None = None,
    settings: DetectSettings | None = None,
    match_distance_m: float | None = None,
    criterion: Criterion = "f",
    verify: bool = True,
    allometry: Allometry | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Fit:
    """Choose, one after another, the settings that are None, by their pooled F on the examples.

    For ``method=learned``, train a network instead.

    Args:
        examples: Labelled images with the same bands.
        bands: Their roles.
        settings: The method, and the values that are not to be tuned.
        match_distance_m: How near a hit is; by default half the crown, or 6 m from a point.
        criterion: Put the threshold at the best ``f``, or at the ``crossing`` of precision and
            recall, where the count is unbiased.
        verify: Train a classifier of candidates too, and keep it if it does better.
        allometry: For synthetic templates.
        seed: Fixes the search's sample, the sets of templates, and every training.
        progress: Called with the trials or steps done, and their total if that is known.
        checkpoints: Has ``save(state)`` and ``load()``, so that a network's training can resume.
    """
    if not examples:
        raise InputError("there are no examples; give at least one labelled image.")
    if criterion not in get_args(Criterion):
        raise InputError(f"criterion={criterion} is not known; choose f or crossing.")
    examples = [checked(example, Example, "examples").as_tensors() for example in examples]
    given = given_or_default(settings, DetectSettings)
    roles = band_roles(bands, len(examples[0].image))
    whole = Labels(examples, match_distance_m)
    method = detector_class(given.method)
    options = FitOptions(criterion, seed, allometry, progress, checkpoints)
    if trained := method.train(whole, roles, given, options):
        return trained
    sample = _sample(examples, seed)
    search = _Search(Labels(sample, match_distance_m), roles, given, progress)
    with full_precision():
        search.choose_method(whole, options)
        bare = search.model
        search.choose_rejection()
        search.choose_spacing()
        search.move_to(whole)
        model, curve = search.model, search.curve(search.model)
        alone = curve.best()["f"]
        if verify and given.threshold is None and search.add_verifier(bare, seed):
            search.choose_spacing()
            if search.best > alone + 5 * _GAIN:
                model, curve = search.model, search.curve(search.model)
    threshold = curve.best(criterion)["threshold"] if given.threshold is None else given.threshold
    if threshold is None:
        raise InputError(
            "no detection matches a label; check crown_diameter_m, bands and the reference."
        )
    final = replace(method.fill_defaults(model.settings, roles), threshold=threshold)
    model = replace(model, settings=final)
    blocks = Blocks(whole, final.typical_m)
    return Fit(calibrated(model, blocks, np.ones(blocks.count, bool)), curve, alone, search.trials)


def _sample(examples: Sequence[Example], seed: int) -> list[Example]:
    """Random examples up to the search's size, among them one with the most trees."""
    order = random.Random(seed).sample(list(examples), len(examples))
    order.insert(0, order.pop(max(range(len(order)), key=lambda k: len(order[k].trees))))
    pixels = np.cumsum([math.prod(example.image.shape[1:]) for example in order])
    return order[: max(1, int((pixels <= _SEARCH_PIXELS).sum()))]


def _value_of(settings: DetectSettings, key: str) -> Any:
    return reduce(getattr, key.split("."), settings)


def _changed(settings: Any, key: str, value: Any) -> Any:
    name, _, rest = key.partition(".")
    return replace(
        settings, **{name: _changed(getattr(settings, name), rest, value) if rest else value}
    )


class _Search:
    """The best model so far. Candidates are kept until a setting that they depend on changes."""

    def __init__(
        self,
        labels: Labels,
        bands: tuple[str, ...],
        given: DetectSettings,
        progress: Progress | None,
    ) -> None:
        self.labels, self.bands, self.given, self.progress = labels, bands, given, progress
        self.method = detector_class(given.method)
        shaping_trials = self.method.trials(given, 0)
        self._shaping_keys = ["feature", "crown_diameter_m", *(key for key, _ in shaping_trials)]
        self.model, self.best = Model(given, bands), -1.0
        self.trials: list[tuple[str, str, float]] = []
        self._found: tuple[object, list[Trees]] = (None, [])
        self._verified: list[Trees] = []

    def detectors(self, model: Model) -> Iterator[Detector]:
        """One for each part of the labels."""
        for part in self.labels.parts:
            yield self.method(part.images, part.pixel_m, self.bands, model)

    def move_to(self, labels: Labels) -> None:
        self.labels, self._found = labels, (None, [])

    def candidates(self, model: Model) -> list[Trees]:
        shaping = [_value_of(model.settings, key) for key in self._shaping_keys]
        if self._found[0] != (shaping, model.templates):
            least = self.method.least_score
            found = [detector.valid_candidates(least) for detector in self.detectors(model)]
            self._found = (shaping, model.templates), found
        return self._found[1]

    def curve(self, model: Model) -> Curve:
        found = self._verified if model.verifier else self.candidates(model)
        return self.labels.curve(
            [
                detector.suppress(trees if model.verifier else detector.accepted(trees))
                for detector, trees in zip(self.detectors(model), found, strict=True)
            ]
        )

    def offer(self, key: str, shown: str, model: Model, curve: Curve | None = None) -> None:
        score = (curve or self.curve(model)).best()["f"]
        self.trials.append((key, shown, score))
        if score > self.best + _GAIN:
            self.model, self.best = model, score
        if self.progress:
            self.progress(len(self.trials), None)

    def vary(self, trials: Sequence[Trial]) -> None:
        """Try each setting's values in turn, unless the user gave one."""
        for key, values in trials:
            if _value_of(self.given, key) is not None:
                continue
            start = self.model
            for value in values:
                value = float(f"{value:.3g}") if isinstance(value, float) else value
                settings = _changed(start.settings, key, value)
                self.offer(key, str(value), replace(start, settings=settings))

    def choose_method(self, whole: Labels, options: FitOptions) -> None:
        """The feature, the crown range, and the method's own settings."""
        start = replace(self.given, feature=self.given.feature or "brightness")
        if start.crown_diameter_m is None:
            start = replace(start, crown_diameter_m=whole.crown_range(self.method.least_size_share))
        self.model = Model(start, self.bands)
        for name in [self.given.feature] if self.given.feature else self._features():
            model = Model(replace(start, feature=name), self.bands)
            learned = self.method.learned_models(list(self.detectors(model)), self.labels, options)
            if learned is None:
                self.offer("feature", name, model)
            for shown, variant, curve in learned or ():
                self.offer(start.method, f"{name}: {shown}", variant, curve)
        coarsest_m = max(math.sqrt(math.prod(part.pixel_m)) for part in whole.parts)
        self.vary(self.method.trials(start, coarsest_m))

    def _features(self) -> list[str]:
        """The indices that the bands allow, and the other features with crowns turned bright."""
        names = [
            name for name in ("ndvi", "exg") if set(features.bands_needed(name)) <= set(self.bands)
        ]
        singles = [role or f"band{k}" for k, role in enumerate(self.bands, 1)]
        for name in ["brightness", *(["pc1", *singles[:12]] if len(singles) > 1 else [])]:
            settings = replace(self.model.settings, feature=name)
            surfaces = [detector.surface for detector in self.detectors(Model(settings))]
            bright = crowns_are_bright(surfaces, self.labels, settings.typical_m)
            names.append(name if bright else f"-{name}")
        return names

    def choose_rejection(self) -> None:
        """The tree mask at quantiles of the labels' values, and the method's own limits."""
        greenness, texture = [], []
        for detector, part in zip(self.detectors(self.model), self.labels.parts, strict=True):
            sigma_px = detector.mask_sigma_px
            texture.append(part.truth.at(roughness(part.images.mean(1), sigma_px)))
            if features.greenness_feature(self.bands):
                greenness.append(
                    part.truth.at(features.greenness(part.images, sigma_px, self.bands))
                )
        if greenness:
            self.vary([("tree_mask.min_greenness", quantiles(greenness, _MASKED_SHARES))])
        self.vary([("tree_mask.min_roughness", quantiles(texture, _MASKED_SHARES))])
        found = Trees.joined(self.candidates(self.model))
        strongest = found[found.score.argsort(descending=True)[: len(self.labels.truth)]]
        self.vary(self.method.rejection_trials(strongest))

    def choose_spacing(self) -> None:
        self.vary(self.method.suppression_trials(self.model.settings))

    def add_verifier(self, bare: Model, seed: int) -> bool:
        """Score a model's candidates by networks that left their area out; False if too few."""
        pairs = zip(self.detectors(bare), self.candidates(bare), strict=True)
        found = self.labels.within([detector.accepted(trees) for detector, trees in pairs])
        scores = torch.cat([trees.score for trees in found]).sort(descending=True).values
        if min(len(scores), len(self.labels.truth)) < _LEAST_TO_VERIFY:
            return False
        least = float(scores[: _CANDIDATES_A_TREE * len(self.labels.truth)][-1])
        found = [trees[trees.score >= least] for trees in found]
        descriptors = torch.cat(
            [s.descriptors(t) for s, t in zip(self.detectors(bare), found, strict=True)]
        )
        first, second, distance = self.labels.pairs(found)
        # A candidate is the better the nearer it is to a label; suppression sees to duplicates.
        is_tree = np.zeros(len(descriptors))
        np.maximum.at(is_tree, first, np.exp(-3 * (distance / self.labels.distance_m[second]) ** 2))
        fold = self.labels.folds(found, _FOLDS)
        labels = (torch.from_numpy(own).to(descriptors.device) for own in (is_tree, fold))
        verifier, unseen = train_verifier(descriptors, next(labels), next(labels), seed)
        scored = unseen.split([len(trees) for trees in found])
        self._verified = [
            replace(trees, score=own) for trees, own in zip(found, scored, strict=True)
        ]
        self.best = -1.0
        self.offer("verifier", "on", replace(bare, verifier=verifier, least_candidate=least))
        return True
