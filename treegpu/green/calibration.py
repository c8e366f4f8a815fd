"""Moving a rule set's soft thresholds to where they part labelled samples best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.green.classification import Judge, classify, ramp
from treegpu.green.features import Segments
from treegpu.green.names import final_class
from treegpu.green.rules import BORDER, CLASSES, GRASS, LITTLE_VEGETATION, Rules, Threshold
from treegpu.ops.arrays import Array, as_float, as_labels, on_grid

_PASSES = 4
_CANDIDATES = 97
# What a move must gain for each half of the ramp's width: in a cautious search, and in an eager
# one for rules that were made for another sensor. The eager one must do clearly better to be kept.
_TOLLS, _CLEARLY = (0.006, 0.0003), 0.03
# What a grass sample earns as little vegetation, where that class has no samples of its own.
_AKIN = 0.9


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted rules, and the mean per-class accuracy on the samples before and after."""

    rules: Rules
    before: float
    after: float


def sample_counts(ids: Array, samples: Array, classes: int) -> Tensor:
    """``(N, classes)`` pixels of each segment, from two maps that number from 1."""
    ids = as_labels(ids).long()
    samples = on_grid(as_labels(samples), "samples", ids)
    if ((samples < 0) | (samples > classes)).any():
        raise InputError(f"samples are out of range; number classes 1 to {classes}.")
    pairs = ids * (classes + 1) + samples
    table = pairs.flatten().bincount(minlength=(int(ids.max()) + 1) * (classes + 1))
    return table.view(-1, classes + 1)[1:, 1:]


def credits(rules: Rules, names: Sequence[str]) -> Tensor:
    """``(classes, leaves)``: how right each leaf is for each class of samples, from 0 to 1.

    A sample may name a class of the map, in any usual word; a class of the rule set; or shadow.
    """
    finals, rows = [CLASSES[code - 1] for code in rules.codes], []
    for name in names:
        own, final = "_".join(name.split()), final_class(name)
        if own in ("shadow", "shadows", "shade") and any("shadow" in n for n in rules.leaves):
            # Shade is labelled without regard to what lies in it; only open green is wrong there.
            row = [float(f not in (GRASS, LITTLE_VEGETATION)) for f in finals]
        elif own in rules.by_name and own not in CLASSES:
            row = list(map(float, rules.members(own)))
        elif final:
            akin = final == GRASS and LITTLE_VEGETATION not in map(final_class, names)
            row = [1.0 if f == final else _AKIN * (akin and f == LITTLE_VEGETATION) for f in finals]
        else:
            raise InputError(
                f"the samples' class {name} is none of the map's or the rule set's; pair it with "
                f"one of {', '.join(CLASSES)}, as in merge={{grey:[{name}]}}."
            )
        rows.append([0.0, *row[1:]])
    return torch.tensor(rows)


def calibrate(segments: Segments, counts: Array, names: Sequence[str], rules: Rules) -> Calibration:
    """Fit the soft thresholds, one after another, for the best mean per-class accuracy.

    Each keeps its width, and moves only as far as the samples give it reason to: people sample
    the clear cases, so the gap between two classes of samples says little about where the ground
    between them belongs. Border rules stay as they are.

    Args:
        segments: Those of the labelled image's :class:`GreenMap`, or several joined.
        counts: ``(N, classes)`` sample pixels in each segment.
        names: The samples' classes.
        rules: The start.
    """
    counts = as_float(counts).to(segments.perimeter.device)
    if counts.shape != (len(segments), len(names)):
        raise InputError(
            f"counts has shape {tuple(counts.shape)}; give a row for each of the {len(segments)} "
            f"segments, and a column for each of the {len(names)} names."
        )
    sampled = counts.sum(1).nonzero()[:, 0]
    if not len(sampled):
        raise InputError("no sample lies on the image's data; check their place and CRS.")
    credit, pixels = credits(rules, names).to(counts.device), counts[sampled].float()
    # Classes of samples with one meaning, such as roof and road, share one class's weight.
    alike = (credit[:, None] == credit).all(2).float()
    weight = pixels / (alike @ pixels.sum(0)).clamp(min=1)
    worth = weight @ credit / weight.sum()
    start = float(worth.gather(1, classify(segments, rules).leaf[sampled, None]).sum())
    cautious, eager = (_descent(segments, sampled, worth, rules, toll) for toll in _TOLLS)
    after, best = eager if eager[0] > cautious[0] + _CLEARLY else cautious
    return Calibration(best, start, after)


def _descent(
    segments: Segments, sampled: Tensor, worth: Tensor, rules: Rules, toll: float
) -> tuple[float, Rules]:
    """The best score, and its rules, of some passes over the thresholds."""
    idle, tried = rules.idle(list(segments.features)), []
    for number in range(_PASSES + 1):
        found = classify(segments, rules)
        tried.append((float(worth.gather(1, found.leaf[sampled, None]).sum()), rules))
        values = {k: own[sampled] for k, own in (segments.features | found.borders).items()}
        for place in range(len(rules.thresholds()) if number < _PASSES else 0):
            rule, own = rules.thresholds()[place]
            free = own.low < own.high and not own.fixed and own.feature in values
            if free and rule != "overhang" and not own.feature.startswith(BORDER):
                rules = rules.swapped(own, _moved(own, rules, values, worth, idle, toll))
    return max(reversed(tried), key=lambda own: own[0])


def _moved(
    own: Threshold,
    rules: Rules,
    values: Mapping[str, Tensor],
    worth: Tensor,
    idle: set[str],
    toll: float,
) -> Threshold:
    """The threshold at its best place, with all of its places scored in one batch."""
    feature, half, now = values[own.feature], (own.high - own.low) / 2, (own.high + own.low) / 2
    low, high = feature.quantile(feature.new_tensor([0.01, 0.99])).tolist()
    ends = min(low - half, now), max(high + half, now)
    places = torch.linspace(ends[0], ends[1], _CANDIDATES, device=feature.device)

    def degree(other: Threshold) -> Tensor:
        if other is own:
            return ramp(feature - (places[:, None] - now), own)
        return ramp(values[other.feature], other)

    judge = Judge(rules, degree, torch.zeros_like(worth[:, 0]), idle)
    labels = judge.leaves()
    for number in range(len(rules.cleanup)):
        labels = judge.cleaned(labels, number)
    scores = worth.T.gather(0, labels.expand(_CANDIDATES, -1)).sum(1).cpu()
    # A threshold is judged by the places around it too, so that no single segment decides.
    near = (-(((places[:, None] - places) / half) ** 2) / 2).softmax(1).cpu()
    scores = near @ scores
    worthwhile = scores - toll * (places.cpu() - now).abs() / half
    centre = float(places[worthwhile.argmax()])
    if abs(centre - now) <= (ends[1] - ends[0]) / (_CANDIDATES - 1):
        return own
    return replace(own, low=float(f"{centre - half:.4g}"), high=float(f"{centre + half:.4g}"))
