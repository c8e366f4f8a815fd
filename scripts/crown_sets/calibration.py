"""What is set after training: the threshold, the error of counts, and the limit of novelty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
import torch

from treegpu import detect
from treegpu.accuracy import CountError, ObjectAccuracy, Objects
from treegpu.detect.methods.learned.general.crops import CropSampler, Sheet
from treegpu.detect.methods.learned.general.network import FINEST_PIXEL_M, CrownNet
from treegpu.detect.methods.learned.general.novelty import appearance, describe_training
from treegpu.detect.methods.learned.general.targets import Crowns
from treegpu.detect.methods.learned.general.weights import (
    NOVELTY_MEAN,
    NOVELTY_WHITENING,
    RGB,
    GeneralNetwork,
    rounded,
)
from treegpu.ops.resampling import rescaled

PIXEL_RANGE_M = (0.005, 1.0)
_THRESHOLDS = np.arange(0.2, 0.7, 0.01)
# The share of the training's crops that count as familiar.
_FAMILIAR_SHARE = 0.99
# The root mean square of ln(labelled / found) over whole sets that were not trained on, as
# ``python -m benchmarks.crown_accuracy intervals`` prints it. The validation sets alone give under
# half of it, as they are like the training's. Measure it again for new weights.
_TRANSFER_DRIFT = 0.58


def stored_network(trained: CrownNet, sampler: CropSampler, batches: int) -> GeneralNetwork:
    """The network as it is stored, with a description of the crops that it learnt from."""
    trained = trained.cpu()
    appearances = torch.cat([appearance(trained, sampler.batch()[0]) for _ in range(batches)])
    weights = rounded(trained.folded_weights() | describe_training(appearances))
    novelties = ((appearances - weights[NOVELTY_MEAN]) @ weights[NOVELTY_WHITENING]).norm(dim=1)
    limit = round(float(novelties.quantile(_FAMILIAR_SHARE)), 2)
    return GeneralNetwork(weights, FINEST_PIXEL_M, PIXEL_RANGE_M, limit)


def reduced(sheet: Sheet, pixel_m: float) -> Sheet:
    """The sheet as a sensor with larger pixels would show it."""
    factor, crowns = pixel_m / sheet.pixel_m, sheet.crowns
    image = rescaled(sheet.image.float(), (factor, factor))[0]
    return Sheet(
        image, pixel_m, Crowns(crowns.centre / factor, crowns.size / factor, crowns.measured)
    )


def _accuracy(model: detect.Model, sheet: Sheet) -> ObjectAccuracy:
    """By the boxes' overlap, or by distance where the labels are points."""
    trees = detect.find_trees(sheet.image.float(), sheet.pixel_m, bands=RGB, model=model, grow=True)
    found = Objects.of(trees.crowns_to_geodataframe(pixel_size_m=sheet.pixel_m))
    found = found.moved(lambda points: points * sheet.pixel_m)
    centre, size = (
        values.flip(1).numpy() * sheet.pixel_m
        for values in (sheet.crowns.centre, sheet.crowns.size)
    )
    if not sheet.crowns.measured.all():
        return ObjectAccuracy.of(found, Objects.of(shapely.points(centre)))
    boxes = shapely.box(*(centre - size / 2).T, *(centre + size / 2).T)
    return ObjectAccuracy.of(found, Objects.of(boxes), rule="iou")


def _count_error(plots: Sequence[ObjectAccuracy], threshold: float) -> CountError:
    found = np.array([(plot.score >= threshold).sum() for plot in plots], float)
    hits = sum(int(plot.ranked_hit[plot.score >= threshold].sum()) for plot in plots)
    return CountError.of(found, np.array([len(plot.found) for plot in plots], float), hits)


def calibrated_model(network: GeneralNetwork, sets: dict[str, Sequence[Sheet]]) -> detect.Model:
    """The model with the threshold of the best mean F1 score on sets that it did not learn from."""
    settings = detect.DetectSettings(method="learned", threshold=float(_THRESHOLDS[0]))
    eager = detect.Model(settings, RGB, network=network)
    scores = {name: [_accuracy(eager, sheet) for sheet in sheets] for name, sheets in sets.items()}
    curves = {name: ObjectAccuracy.pooled(plots).curve() for name, plots in scores.items()}
    f1 = [
        [curve.at(level)["f"] if curve else 0 for level in _THRESHOLDS] for curve in curves.values()
    ]
    smoothed = np.convolve(np.mean(f1, 0), np.ones(5), "same")
    best = int(smoothed.argmax())
    threshold = round(float(_THRESHOLDS[best]), 2)

    errors = [_count_error(plots, threshold) for plots in scores.values()]
    for name, by_threshold, error in zip(sets, f1, errors, strict=True):
        print(f"{name}: F1 score {by_threshold[best]:.3f} at {threshold}, {error}")
    scatter = float(np.mean([error.scatter for error in errors]))
    count_error = CountError(1.0, round(scatter, 3), _TRANSFER_DRIFT, logarithmic=True)
    return replace(eager, settings=replace(settings, threshold=threshold), count_error=count_error)
