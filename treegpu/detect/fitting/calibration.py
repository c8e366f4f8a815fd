"""The last step of every fit: what the finished detector's sizes and counts are worth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from treegpu.accuracy.matching import most_pairs
from treegpu.detect.examples import Labels
from treegpu.detect.finding import find_trees
from treegpu.detect.fitting.blocks import Blocks, Flags
from treegpu.detect.model import Model
from treegpu.detect.trees import Trees


def trees_in(labels: Labels, model: Model) -> list[Trees]:
    """What a model finds in each part of the labels."""
    return [
        find_trees(part.images, part.pixel_m, bands=model.bands, model=model)
        for part in labels.parts
    ]


def calibrated(model: Model, blocks: Blocks, chosen: Flags) -> Model:
    """The model with its size law, and with the error of its counts in the chosen blocks."""
    found = trees_in(blocks.labels, model)
    error = blocks.score(found, chosen)[1]
    return replace(model, size_law=_size_law(found, blocks.labels), count_error=error)


def _size_law(found: Sequence[Trees], labels: Labels) -> tuple[float, float]:
    """The regression of labelled on measured diameters, in logarithms."""
    first, second, distance = labels.pairs(found)
    chosen = most_pairs(first, second, distance)
    measured = torch.cat([trees.diameter_m for trees in found]).cpu().numpy()
    logs = np.log([measured[first[chosen]], labels.diameter_m[second[chosen]]])
    logs = logs[:, np.isfinite(logs).all(0)]
    if logs.shape[1] < 10:
        return 1.0, 1.0
    (variance, covariance), _ = np.cov(logs)
    power = float(np.clip(covariance / max(variance, 1e-6), 0, 1.5))
    return float(np.exp(logs[1].mean() - power * logs[0].mean())), power
