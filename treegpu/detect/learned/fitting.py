"""Training a network on labelled trees, and judging it on ground that it has not learnt from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from treegpu.accuracy.matching import Criterion, Curve
from treegpu.detect import features
from treegpu.detect.blocks import Blocks, Flags
from treegpu.detect.calibration import calibrated, trees_in
from treegpu.detect.detector import network_pixel_m
from treegpu.detect.examples import Labels
from treegpu.detect.learned.channels import channel_names, for_bands
from treegpu.detect.learned.crops import BATCH, CROP_PX, Crops, Sheet
from treegpu.detect.learned.network import Network, random_weights
from treegpu.detect.learned.tops import zoom
from treegpu.detect.learned.training import Checkpoints, Schedule, train
from treegpu.detect.model import Fit, Model
from treegpu.detect.stack import Stack, completed
from treegpu.detect.storage import BUILT_IN, built_in
from treegpu.detect.template_search import crowns_are_bright
from treegpu.errors import InputError, warn
from treegpu.ops.devices import Progress
from treegpu.ops.resampling import rescaled
from treegpu.settings.detect import DetectSettings

_LEAST_TREES = 10
# Nothing is learnt this near to the ground that is held out.
_BUFFER_PX = 5
_THRESHOLDS = np.arange(0.04, 0.96, 0.01)
# Where the labels leave the threshold open, it leans to where it usually does best.
_LIKELY, _LEEWAY = 0.45, 0.15
# By how the training starts: the rate, the passes over the ground, and the least and most steps.
_PLANS = {"builtin": (1e-3, 30, 400, 2000), "random": (3e-3, 100, 1500, 10_000)}


def fit_network(
    labels: Labels,
    bands: tuple[str, ...],
    given: DetectSettings,
    criterion: Criterion,
    seed: int,
    checkpoints: Checkpoints | None,
    progress: Progress | None,
) -> Fit:
    """Train on most blocks of the labelled ground, and set the threshold on the others."""
    settings = _filled_in(given, labels, bands)
    options, pixel_m = settings.learned, network_pixel_m(Model(settings))
    blocks = Blocks(labels, settings.typical_m)
    held = blocks.held_out(options.validation, seed)
    unseen = int(held[blocks.truth].sum())
    taught = [part.labelled & ~blocks.mask(k, held) for k, part in enumerate(labels.parts)]
    sheets = sheets_of(labels, pixel_m, taught)
    ground = sum(int(sheet.taught.sum()) for sheet in sheets)
    if len(blocks.truth) < _LEAST_TREES or not unseen or not ground:
        raise InputError(
            f"{len(blocks.truth)} labelled trees are too few, or too close together, to hold some "
            f"out; label at least {_LEAST_TREES}, over ground that is eight crowns or more across."
        )
    rate, passes, least, most = _PLANS[options.start]
    steps = options.steps or int(np.clip(passes * ground / (BATCH * CROP_PX**2), least, most))
    options = replace(options, steps=steps, rate=options.rate or rate)
    settings = replace(settings, learned=options)
    sides = [side for part in labels.parts for side in part.pixel_m]
    known = (min(sides) / 2, 1.5 * max(sides))

    def model_of(weights: Mapping[str, Tensor]) -> Model:
        return Model(settings, bands, network=Network.rounded(weights, pixel_m, known))

    start, trials = _start(options.start, bands, seed), []
    if options.start == "builtin":
        trials.append(("learned.steps", "0", _curve(model_of(start), blocks, held).best()["f"]))
    schedule = Schedule(steps, options.rate or rate, seed)
    crops = Crops(sheets, bands, options.augment)
    weights, losses = train(start, crops, schedule, checkpoints, progress)
    model, curve = validated(model_of(weights), blocks, held, criterion)
    trials.append(("learned.steps", str(steps), curve.best()["f"]))
    if trials[0][2] > trials[-1][2] + 0.5 / math.sqrt(unseen):
        warn(
            f"training lowered F from {trials[0][2]:.2f} to {trials[-1][2]:.2f}; "
            "check that every tree in the images, or in regions, is labelled."
        )
    return Fit(model, curve, curve.best()["f"], trials, losses, unseen)


def _filled_in(given: DetectSettings, labels: Labels, bands: tuple[str, ...]) -> DetectSettings:
    """The settings with a crown range, a pixel size, and a feature to measure crowns in."""
    sizes = labels.diameter_m[np.isfinite(labels.diameter_m)]
    if given.crown_diameter_m is None and len(sizes):
        low, high = np.percentile(sizes, (5, 95)) * (0.6, 1.2)
        given = replace(given, crown_diameter_m=(float(f"{low:.3g}"), float(f"{high:.3g}")))
    if given.learned.pixel_size_m is None:
        finest = min(min(part.pixel_m) for part in labels.parts)
        pixel_m = float(f"{max(network_pixel_m(Model(given)), finest / 2):.3g}")
        given = replace(given, learned=replace(given.learned, pixel_size_m=pixel_m))
    if given.feature is None and features.greenness_feature(bands) is None:
        plain = Model(replace(given, method="blobs", feature="brightness"))
        stacks = [Stack(part.images, part.pixel_m, bands, plain) for part in labels.parts]
        sign = "" if crowns_are_bright(stacks, labels) else "-"
        given = replace(given, feature=f"{sign}brightness")
    return completed(given, bands)


def _start(kind: str, bands: Sequence[str], seed: int) -> dict[str, Tensor]:
    if kind == "random":
        return random_weights(len(channel_names(bands)), seed)
    name = "rgbn" if "nir" in bands else "rgb"
    network = built_in(name).network
    assert network is not None
    return for_bands(network.weights, BUILT_IN[name], bands)


def sheets_of(labels: Labels, pixel_m: float, taught: Sequence[Tensor]) -> list[Sheet]:
    """The images at a network's pixel size; ``taught`` holds each part's pixels to learn from."""
    sheets = []
    for part, own in zip(labels.parts, taught, strict=True):
        factors = zoom(part.pixel_m, pixel_m)
        images = rescaled(part.images, factors)[0]
        wanted, held = (rescaled(m.float(), factors)[0] for m in (own, part.labelled & ~own))
        near = (
            functional.max_pool2d(held, 2 * _BUFFER_PX + 1, 1, _BUFFER_PX) if held.any() else held
        )
        places = torch.stack([part.truth.row / factors[0], part.truth.col / factors[1]], 1)
        sheets += [
            Sheet(images[k], places[part.truth.image == k], (wanted[k] > 0.5) & (near[k] < 0.5))
            for k in range(len(images))
        ]
    return sheets


def _curve(model: Model, blocks: Blocks, held: Flags) -> Curve:
    eager = replace(model, settings=replace(model.settings, threshold=float(_THRESHOLDS[0])))
    return blocks.score(trees_in(blocks.labels, eager), held)[0]


def validated(
    model: Model, blocks: Blocks, held: Flags, criterion: Criterion = "f"
) -> tuple[Model, Curve]:
    """A network's model with its threshold, unless it has one, and its count error and size law.

    The threshold is the middle of those that do about as well as the best, because on a few
    hundred trees the very best one is mostly chance.
    """
    curve, threshold = _curve(model, blocks, held), model.settings.threshold
    if not curve.recall.any():
        raise InputError(
            "the network finds no labelled tree; check the reference, or raise learned.steps."
        )
    if threshold is None and criterion == "crossing":
        threshold = curve.best(criterion)["threshold"]
    elif threshold is None:
        f = np.array([curve.at(own)["f"] for own in _THRESHOLDS])
        weights = np.exp((f - f.max()) * math.sqrt(held[blocks.truth].sum()) / 0.15)
        weights *= np.exp(-(((_THRESHOLDS - _LIKELY) / _LEEWAY) ** 2) / 2)
        threshold = round(float(np.average(_THRESHOLDS, weights=weights)), 3)
    model = replace(model, settings=replace(model.settings, threshold=threshold))
    return calibrated(model, blocks, held), curve
