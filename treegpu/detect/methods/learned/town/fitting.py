"""Training the town network on labelled trees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from treegpu.accuracy.matching import Criterion, Curve
from treegpu.detect import features
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.calibration import calibrated
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.fitting.patches import crowns_are_bright
from treegpu.detect.methods.learned.builtin import town_name
from treegpu.detect.methods.learned.resampled import zoom
from treegpu.detect.methods.learned.stages import Schedule
from treegpu.detect.methods.learned.town.channels import channel_names, for_bands
from treegpu.detect.methods.learned.town.crops import BATCH, CROP_PX, Crops, Sheet
from treegpu.detect.methods.learned.town.detector import TownDetector
from treegpu.detect.methods.learned.town.network import Network, random_weights
from treegpu.detect.methods.learned.town.training import train
from treegpu.detect.methods.learned.validation import Validation
from treegpu.detect.model import Fit, Model
from treegpu.detect.storage import BUILT_IN, built_in
from treegpu.ops.resampling import rescaled
from treegpu.settings.detect import DetectSettings

# Nothing is learnt this near to the ground that is held out.
_BUFFER_PX = 5
_LIKELY_THRESHOLD, _THRESHOLD_LEEWAY = 0.45, 0.15
# By how the training starts: the rate, the passes over the ground, and the least and most steps.
_PLANS = {"builtin": (1e-3, 30, 400, 2000), "random": (3e-3, 100, 1500, 10_000)}


def fit_town(
    labels: Labels, bands: tuple[str, ...], given: DetectSettings, options: FitOptions
) -> Fit:
    """Train on most blocks of the labelled ground, and set the threshold on the others."""
    settings = _filled_in(given, labels, bands)
    learned, pixel_m = settings.learned, TownDetector.working_pixel_m(Model(settings), 0)
    validation = Validation.of(labels, settings, options.seed)
    sheets = sheets_of(labels, pixel_m, validation.taught())
    ground = sum(int(sheet.taught.sum()) for sheet in sheets)
    if not ground:
        raise validation.too_few()
    rate, passes, least, most = _PLANS[learned.start]
    steps = learned.steps or int(np.clip(passes * ground / (BATCH * CROP_PX**2), least, most))
    rate = learned.rate or rate
    settings = replace(settings, learned=replace(learned, steps=steps, rate=rate))
    sides = [side for part in labels.parts for side in part.pixel_m]
    known = (min(sides) / 2, 1.5 * max(sides))

    def model_of(weights: Mapping[str, Tensor]) -> Model:
        return Model(settings, bands, network=Network.rounded(weights, pixel_m, known))

    start, trials = _start(learned.start, bands, options.seed), []
    if learned.start == "builtin":
        trials.append(("learned.steps", "0", validation.curve(model_of(start)).best()["f"]))
    crops, schedule = Crops(sheets, bands, learned.augment), Schedule(steps, rate, options.seed)
    weights, losses = train(start, crops, schedule, options.checkpoints, options.progress)
    model, curve = validated(model_of(weights), validation, options.criterion)
    trials.append(("learned.steps", str(steps), curve.best()["f"]))
    validation.warn_if_worse(trials[0][2], trials[-1][2])
    return Fit(model, curve, curve.best()["f"], trials, losses, validation.trees)


def _filled_in(given: DetectSettings, labels: Labels, bands: tuple[str, ...]) -> DetectSettings:
    """The settings with a crown range, a pixel size, and a feature to measure crowns in."""
    given = replace(given, crown_diameter_m=given.crown_diameter_m or labels.crown_range(0.6))
    if given.learned.pixel_size_m is None:
        finest = min(min(part.pixel_m) for part in labels.parts)
        pixel_m = float(f"{max(TownDetector.working_pixel_m(Model(given), 0), finest / 2):.3g}")
        given = replace(given, learned=replace(given.learned, pixel_size_m=pixel_m))
    if given.feature is None and features.greenness_feature(bands) is None:
        surfaces = [features.feature(part.images, "brightness", bands) for part in labels.parts]
        sign = "" if crowns_are_bright(surfaces, labels, given.typical_m) else "-"
        given = replace(given, feature=f"{sign}brightness")
    return TownDetector.fill_defaults(given, bands)


def _start(kind: str, bands: Sequence[str], seed: int) -> dict[str, Tensor]:
    if kind == "random":
        return random_weights(len(channel_names(bands)), seed)
    name = town_name(tuple(bands))
    network = built_in(name).network
    assert network is not None
    return for_bands(network.weights, BUILT_IN[name], bands)


def sheets_of(labels: Labels, pixel_m: float, taught: Sequence[Tensor]) -> list[Sheet]:
    """The images at a network's pixel size; ``taught`` holds each part's pixels to learn from."""
    sheets = []
    for part, to_learn in zip(labels.parts, taught, strict=True):
        factors = zoom(part.pixel_m, pixel_m)
        images = rescaled(part.images, factors)[0]
        wanted, held = (
            rescaled(m.float(), factors)[0] for m in (to_learn, part.labelled & ~to_learn)
        )
        near = (
            functional.max_pool2d(held, 2 * _BUFFER_PX + 1, 1, _BUFFER_PX) if held.any() else held
        )
        places = torch.stack([part.truth.row / factors[0], part.truth.col / factors[1]], 1)
        sheets += [
            Sheet(images[k], places[part.truth.image == k], (wanted[k] > 0.5) & (near[k] < 0.5))
            for k in range(len(images))
        ]
    return sheets


def validated(
    model: Model, validation: Validation, criterion: Criterion = "f"
) -> tuple[Model, Curve]:
    """A model with its threshold, unless it has one, and its count error and size law."""
    model, curve = validation.with_threshold(model, criterion, _LIKELY_THRESHOLD, _THRESHOLD_LEEWAY)
    return calibrated(model, validation.blocks, validation.held), curve
