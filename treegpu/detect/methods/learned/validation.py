"""Holding labelled ground out of a network's training, and judging the network on it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from treegpu.accuracy.matching import Criterion, Curve
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.blocks import Blocks, Flags
from treegpu.detect.fitting.calibration import trees_in
from treegpu.detect.model import Model
from treegpu.errors import InputError, warn
from treegpu.settings.detect import DetectSettings

_LEAST_TREES = 10
_THRESHOLDS = np.arange(0.04, 0.96, 0.01)


@dataclass(frozen=True, eq=False)
class Validation:
    """Labelled ground in blocks, of which those in ``held`` are not learnt from."""

    blocks: Blocks
    held: Flags

    @classmethod
    def of(cls, labels: Labels, settings: DetectSettings, seed: int) -> "Validation":
        """Hold out the share that the settings ask for."""
        blocks = Blocks(labels, settings.typical_m)
        validation = cls(blocks, blocks.held_out(settings.learned.validation, seed))
        if len(blocks.truth) < _LEAST_TREES or not validation.trees:
            raise validation.too_few()
        return validation

    def too_few(self) -> InputError:
        """The error for labels that cannot be split."""
        return InputError(
            f"{len(self.blocks.truth)} labelled trees are too few, or too close together, to hold "
            f"some out; label at least {_LEAST_TREES}, over ground that is eight crowns or more "
            "across."
        )

    @property
    def trees(self) -> int:
        """How many labelled trees are held out."""
        return int(self.held[self.blocks.truth].sum())

    def taught(self) -> list[Tensor]:
        """Each part's ``(B, H, W)`` pixels to learn from."""
        parts = enumerate(self.blocks.labels.parts)
        return [part.labelled & ~self.blocks.mask(index, self.held) for index, part in parts]

    def curve(self, model: Model) -> Curve:
        """Precision and recall on the held-out ground."""
        eager = replace(model, settings=replace(model.settings, threshold=float(_THRESHOLDS[0])))
        return self.blocks.score(trees_in(self.blocks.labels, eager), self.held)[0]

    def with_threshold(
        self, model: Model, criterion: Criterion, likely: float, leeway: float
    ) -> tuple[Model, Curve]:
        """The model with a threshold, unless it has one, and its curve.

        The threshold is the middle of those that do about as well as the best, because on a few
        hundred trees the very best one is mostly chance. Where the labels leave it open, it leans
        to ``likely``, with ``leeway`` as the standard deviation.
        """
        curve, threshold = self.curve(model), model.settings.threshold
        if not curve.recall.any():
            raise InputError(
                "the network finds no labelled tree; check the reference, or raise learned.steps."
            )
        if threshold is None and criterion == "crossing":
            threshold = curve.best(criterion)["threshold"]
        elif threshold is None:
            f1 = np.array([curve.at(level)["f"] for level in _THRESHOLDS])
            weights = np.exp((f1 - f1.max()) * math.sqrt(self.trees) / 0.15)
            weights *= np.exp(-(((_THRESHOLDS - likely) / leeway) ** 2) / 2)
            threshold = round(float(np.average(_THRESHOLDS, weights=weights)), 3)
        return replace(model, settings=replace(model.settings, threshold=threshold)), curve

    def warn_if_worse(self, before: float, after: float) -> None:
        """Warn if training lowered the F1 score by more than chance would."""
        if before > after + 0.5 / math.sqrt(self.trees):
            warn(
                f"training lowered F from {before:.2f} to {after:.2f}; "
                "check that every tree in the images, or in regions, is labelled."
            )
