"""How far a count of detections may be from the number of trees."""

import math
from dataclasses import dataclass

import numpy as np

from treegpu.accuracy.matching import Floats

_Z_95 = 1.96


@dataclass(frozen=True)
class CountError:
    """``n`` detections stand for ``ratio n`` trees, with variance ``scatter (n+1) + (drift n)²``.

    ``scatter`` is the part of false and missed trees, which averages out in a large count.
    ``drift`` is the relative error that all trees of a place share, which does not.
    With ``logarithmic``, errors are factors: a count is as likely to be half the truth as twice it.
    """

    ratio: float
    scatter: float
    drift: float
    logarithmic: bool = False

    def __post_init__(self) -> None:
        if not all(0 <= value < math.inf for value in (self.ratio, self.scatter, self.drift)):
            raise ValueError("a count's error must be finite and not negative")

    @classmethod
    def of(cls, found: Floats, true: Floats, hits: int) -> "CountError":
        """From the detections and the trees in each plot of a validation, and the hits in all."""
        total = max(float(found.sum()), 1)
        ratio = float(true.sum()) / total
        # False and missed trees are taken as Poisson counts; one more keeps a clean score honest.
        scatter = (float(found.sum() + true.sum()) - 2 * hits + 1) / total
        excess = np.sum((true - ratio * found) ** 2) - scatter * total
        between = max(float(excess), 0) / max(float(np.sum(found**2)), 1)
        return cls(ratio, scatter, math.sqrt(between + scatter / total))

    def interval(self, count: int) -> tuple[int, int]:
        """The 95% interval of the number of trees, widened if need be to hold the count."""
        half = _Z_95 * math.sqrt(self.scatter * (count + 1) + (self.drift * count) ** 2)
        low, high = self.ratio * count - half, self.ratio * count + half
        if self.logarithmic:
            # A count of 0 is taken as 1, so that its interval is not empty.
            factor = math.exp(_Z_95 * math.sqrt(self.scatter / (count + 1) + self.drift**2))
            low, high = self.ratio * count / factor, self.ratio * max(count, 1) * factor
        return max(0, min(count, round(low))), max(count, round(high))
