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
from treegpu.detect import features, template_search
from treegpu.detect.blocks import Blocks
from treegpu.detect.calibration import calibrated
from treegpu.detect.examples import Example, Labels
from treegpu.detect.learned.fitting import fit_network
from treegpu.detect.learned.training import Checkpoints
from treegpu.detect.model import Fit, Model
from treegpu.detect.rendering import Allometry
from treegpu.detect.stack import Stack, completed
from treegpu.detect.trees import Trees
from treegpu.detect.verifier import train_verifier
from treegpu.errors import InputError, checked, given_or_default
from treegpu.ops.arrays import band_roles
from treegpu.ops.devices import Progress, full_precision
from treegpu.ops.filters import roughness
from treegpu.settings.detect import MIN_DIAMETER_PX, DetectSettings

# Settings are searched on a sample of about this many pixels; thresholds are set on all.
_SEARCH_PIXELS = 3_000_000
# A change must gain this much F, or it is taken for chance.
_GAIN = 0.001
_LEAST_SCORE = {"blobs": 0.02, "templates": 0.0, "maxima": -1.0}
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
    if given.method == "learned":
        return fit_network(whole, roles, given, criterion, seed, checkpoints, progress)
    sample = _sample(examples, seed)
    search = _Search(Labels(sample, match_distance_m), roles, given, progress)
    with full_precision():
        search.choose_method(whole, allometry, seed)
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
    final = replace(completed(model.settings, roles), threshold=threshold)
    model = replace(model, settings=final)
    blocks = Blocks(whole, final.typical_m)
    return Fit(calibrated(model, blocks, np.ones(blocks.count, bool)), curve, alone, search.trials)


def _sample(examples: Sequence[Example], seed: int) -> list[Example]:
    """Random examples up to the search's size, among them one with the most trees."""
    order = random.Random(seed).sample(list(examples), len(examples))
    order.insert(0, order.pop(max(range(len(order)), key=lambda k: len(order[k].trees))))
    pixels = np.cumsum([math.prod(example.image.shape[1:]) for example in order])
    return order[: max(1, int((pixels <= _SEARCH_PIXELS).sum()))]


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
        self.model, self.best = Model(given, bands), -1.0
        self.trials: list[tuple[str, str, float]] = []
        self._found: tuple[object, list[Trees]] = (None, [])
        self._verified: list[Trees] = []

    def stacks(self, model: Model) -> Iterator[Stack]:
        return (Stack(part.images, part.pixel_m, self.bands, model) for part in self.labels.parts)

    def move_to(self, labels: Labels) -> None:
        self.labels, self._found = labels, (None, [])

    def candidates(self, model: Model) -> list[Trees]:
        own = model.settings
        key = own.feature, own.crown_diameter_m, own.maxima, model.templates
        if self._found[0] != key:
            self._found = (
                key,
                [stack.candidates(_LEAST_SCORE[own.method]) for stack in self.stacks(model)],
            )
        return self._found[1]

    def curve(self, model: Model) -> Curve:
        found = self._verified if model.verifier else self.candidates(model)
        pairs = zip(self.stacks(model), found, strict=True)
        return self.labels.curve(
            [s.apart(t if model.verifier else s.accepted(t)) for s, t in pairs]
        )

    def offer(self, key: str, shown: str, model: Model, curve: Curve | None = None) -> None:
        score = (curve or self.curve(model)).best()["f"]
        self.trials.append((key, shown, score))
        if score > self.best + _GAIN:
            self.model, self.best = model, score
        if self.progress:
            self.progress(len(self.trials), None)

    def vary(self, key: str, values: Sequence[Any]) -> None:
        """Try values for a setting, unless the user gave one."""
        if reduce(getattr, key.split("."), self.given) is None:
            start = self.model
            for value in values:
                value = float(f"{value:.3g}") if isinstance(value, float) else value
                self.offer(
                    key, str(value), replace(start, settings=_changed(start.settings, key, value))
                )

    def choose_method(self, whole: Labels, allometry: Allometry | None, seed: int) -> None:
        """The feature, the crown range, and the method's own settings."""
        unit = max(math.sqrt(math.prod(part.pixel_m)) for part in whole.parts)
        sizes = whole.diameter_m[np.isfinite(whole.diameter_m)]
        start = replace(self.given, feature=self.given.feature or "brightness")
        if start.crown_diameter_m is None and len(sizes):
            low, high = np.percentile(sizes, (5, 95)) * (
                0.35 if start.method == "blobs" else 0.6,
                1.2,
            )
            start = replace(start, crown_diameter_m=(float(f"{low:.3g}"), float(f"{high:.3g}")))
        self.model = Model(start, self.bands)
        for name in [self.given.feature] if self.given.feature else self._features():
            model = Model(replace(start, feature=name), self.bands)
            if start.method != "templates":
                self.offer("feature", name, model)
                continue
            stacks = list(self.stacks(model))
            sets = template_search.template_sets(stacks, self.labels, allometry, seed)
            curves = template_search.set_curves(
                stacks, self.labels, sets, template_search.score_maps(stacks, sets)
            )
            for own, curve in zip(sets, curves, strict=True):
                shown = f"{name}: {'; '.join(template.name for template in own)}"
                self.offer("templates", shown, replace(model, templates=own), curve)

        low, high = start.diameters_m
        typical = math.sqrt(low * high)
        if start.method == "blobs":
            lows = [
                round(low * share, 2)
                for share in (0.7, 1.3, 1.7)
                if low * share >= MIN_DIAMETER_PX * unit
            ]
            self.vary("crown_diameter_m", [(own, high) for own in lows if own < high])
        if start.method == "maxima":
            self.vary("maxima.disk_m", [0.0, 1.2 * low])
            self.vary(
                "maxima.sigma_m", [share * typical for share in (0.06, 0.09, 0.16, 0.22, 0.3)]
            )
            self.vary("maxima.window_m", [0.5 * low, min(1.6 * low, high)])
            self.vary("maxima.window", ["blocks", "semivariance"])

    def _features(self) -> list[str]:
        """The indices that the bands allow, and the other features with crowns turned bright."""
        names = [
            name for name in ("ndvi", "exg") if set(features.bands_needed(name)) <= set(self.bands)
        ]
        singles = [role or f"band{k}" for k, role in enumerate(self.bands, 1)]
        for name in ["brightness", *(["pc1", *singles[:12]] if len(singles) > 1 else [])]:
            stacks = list(self.stacks(Model(replace(self.model.settings, feature=name))))
            names.append(
                name if template_search.crowns_are_bright(stacks, self.labels) else f"-{name}"
            )
        return names

    def choose_rejection(self) -> None:
        """The tree mask, and the limits on volume and error, at quantiles of the labels' values."""
        shares = (0.02, 0.06, 0.12, 0.2)
        stacks, truths = list(self.stacks(self.model)), [part.truth for part in self.labels.parts]

        def quantiles(values: list[torch.Tensor], at: Sequence[float] = shares) -> list[float]:
            known = torch.cat(values).cpu().numpy()
            return np.nanquantile(known, at).tolist() if np.isfinite(known).any() else []

        if features.greenness_feature(self.bands):
            green = (features.greenness(s.images, s.mask_sigma_px, self.bands) for s in stacks)
            self.vary(
                "tree_mask.min_greenness",
                quantiles([t.at(g) for t, g in zip(truths, green, strict=True)]),
            )
        rough = (roughness(s.images.mean(1), s.mask_sigma_px) for s in stacks)
        self.vary(
            "tree_mask.min_roughness",
            quantiles([t.at(r) for t, r in zip(truths, rough, strict=True)]),
        )
        if self.given.method == "blobs":
            found = Trees.joined(self.candidates(self.model))
            strong = found[found.score.argsort(descending=True)[: len(self.labels.truth)]]
            self.vary("blobs.max_error", quantiles([strong.attributes["error"]], (0.98, 0.9, 0.8)))
            self.vary(
                "blobs.min_volume", quantiles([strong.attributes["volume"]], (0.005, *shares))
            )

    def choose_spacing(self) -> None:
        typical = self.model.settings.typical_m
        if self.given.method == "blobs":
            self.vary("blobs.separation", [0.4, 0.6, 0.7, 0.9, 1.0, 1.2])
        self.vary("min_distance_m", [share * typical for share in (0.3, 0.45, 0.6, 0.75, 0.9)])

    def add_verifier(self, bare: Model, seed: int) -> bool:
        """Score a model's candidates by networks that left their area out; False if too few."""
        pairs = zip(self.stacks(bare), self.candidates(bare), strict=True)
        found = self.labels.within([stack.accepted(trees) for stack, trees in pairs])
        scores = torch.cat([trees.score for trees in found]).sort(descending=True).values
        if min(len(scores), len(self.labels.truth)) < _LEAST_TO_VERIFY:
            return False
        least = float(scores[: _CANDIDATES_A_TREE * len(self.labels.truth)][-1])
        found = [trees[trees.score >= least] for trees in found]
        descriptors = torch.cat(
            [s.descriptors(t) for s, t in zip(self.stacks(bare), found, strict=True)]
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
