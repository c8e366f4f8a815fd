"""Putting segments into the classes of a rule set."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from treegpu.errors import warn
from treegpu.green.features import Segments
from treegpu.green.rules import BORDER, Class, Condition, Logic, Rules, Threshold

# Neighbours can undo each other's class for ever, so a segment that has changed this often stays.
_MAX_CHANGES = 8
_ROUNDS_A_TEST = 4


def ramp(values: Tensor, threshold: Threshold) -> Tensor:
    """A threshold's membership at these values of its feature."""
    low, high = threshold.low, threshold.high
    if low == high:
        compare = {"above": torch.gt, "below": torch.lt, "at_least": torch.ge, "at_most": torch.le}
        return compare[threshold.side](values, low).to(values.dtype)
    share = ((values - low) / (high - low)).clamp_(0, 1)
    return share if threshold.rises else 1 - share


class Judge:
    """Evaluates conditions, given each threshold's memberships. Their shapes must broadcast."""

    def __init__(
        self,
        rules: Rules,
        degree: Callable[[Threshold], Tensor],
        like: Tensor,
        idle: Collection[str],
    ) -> None:
        self.rules, self.degree, self.like = rules, degree, like
        self._classes = rules.by_name
        self._known = {name: torch.zeros_like(like) for name in idle}

    def __call__(self, condition: Condition) -> Tensor:
        if isinstance(condition, Threshold):
            return self.degree(condition)
        if isinstance(condition, str):
            if condition not in self._known:
                self._known[condition] = self(self._classes[condition].when)
            return self._known[condition]
        if not isinstance(condition, Logic):
            return torch.full_like(self.like, condition)
        if condition.operator == "not":
            return 1 - self(condition.terms[0])
        both = torch.minimum if condition.operator == "and" else torch.maximum
        return reduce(both, map(self, condition.terms))

    def leaves(self, siblings: Sequence[Class] | None = None) -> Tensor:
        """The leaf reached by taking the best sibling at each step; the first wins a tie."""
        best = torch.zeros_like(self.like)
        label, order = best.long(), self.rules.leaves
        for own in siblings or self.rules.classes:
            degree = self(own.name)
            below = self.leaves(own.children) if own.children else order.index(own.name)
            label, best = torch.where(degree > best, below, label), torch.maximum(best, degree)
        return label * (best >= self.rules.least_membership)

    def cleaned(self, labels: Tensor, number: int) -> Tensor:
        """The labels after one clean-up rule."""
        step = self.rules.cleanup[number]
        applies = belongs(self.rules, step.source, labels) & (self(step.when) > 0.5)
        return torch.where(applies, self.rules.leaves.index(step.target), labels)


def belongs(rules: Rules, name: str, labels: Tensor) -> Tensor:
    """Which labels are of that class or of one below it."""
    return torch.tensor(rules.members(name)).to(labels.device).take(labels)


@dataclass(frozen=True, eq=False)
class Classified:
    """``N`` segments' classes.

    Attributes:
        leaf: Places in the rule set's ``leaves``.
        memberships: For each class, its own membership or a parent's if that is lower.
        borders: The relative borders that the rules use, at the end.
        overhang: The segments that stay trees over a building or a road.
    """

    leaf: Tensor
    memberships: dict[str, Tensor]
    borders: dict[str, Tensor]
    overhang: Tensor


def borders_of(segments: Segments, rules: Rules, labels: Tensor | None) -> dict[str, Tensor]:
    """The relative borders that the rules ask for; 0 before there are any classes."""
    names = dict.fromkeys(t.feature for _, t in rules.thresholds() if t.feature.startswith(BORDER))
    return {
        name: torch.zeros_like(segments.perimeter, dtype=torch.float32)
        if labels is None
        else segments.relative_border(belongs(rules, name.removeprefix(BORDER), labels))
        for name in names
    }


def classify(segments: Segments, rules: Rules) -> Classified:
    """Classify again and again until the border rules change nothing, and then clean up."""
    idle, like = rules.idle(list(segments.features)), segments.perimeter.float()

    def judge(labels: Tensor | None) -> Judge:
        values = segments.features | borders_of(segments, rules, labels)
        return Judge(rules, lambda own: ramp(values[own.feature], own), like, idle)

    labels = judge(None).leaves()
    changes = torch.zeros_like(labels)
    while True:
        for _ in range(_ROUNDS_A_TEST):
            last = judge(labels)
            new = torch.where(changes < _MAX_CHANGES, last.leaves(), labels)
            moved, labels = new != labels, new
            changes += moved
        if not moved.any():
            break
    if (changes >= _MAX_CHANGES).sum() > max(0.02 * len(labels), 10):
        warn(f"in {rules.source}, border rules keep undoing each other; check their directions.")
    memberships: dict[str, Tensor] = {}
    for name, own in rules.by_name.items():
        degree = memberships.setdefault(name, last(name))
        memberships |= {
            child.name: torch.minimum(degree, last(child.name)) for child in own.children
        }
    for number in range(len(rules.cleanup)):
        labels = judge(labels).cleaned(labels, number)
    overhang = judge(labels)(rules.overhang) > 0.5
    ordered = {name: memberships[name] for name in rules.by_name}
    return Classified(labels, ordered, borders_of(segments, rules, labels), overhang)
