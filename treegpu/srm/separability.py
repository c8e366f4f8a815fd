"""How well each pair of classes can be told apart by its spectrum."""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from treegpu.srm.statistics import ClassStatistics

# At this Jeffries-Matusita distance, two equally spread classes swap about 4% of pure pixels.
CONFUSED_BELOW = 1.6


@dataclass(frozen=True, eq=False)
class Separability:
    """Two ``(L, L)`` distances, each from 0 (the same class) to 2 (never confused)."""

    names: tuple[str, ...]
    jeffries_matusita: Tensor
    transformed_divergence: Tensor

    def confused_pairs(self) -> list[tuple[str, str, float]]:
        """Pairs whose Jeffries-Matusita distance is under 1.6, with it; the worst first."""
        pairs = [
            (self.names[a], self.names[b], float(self.jeffries_matusita[a, b]))
            for a, b in combinations(range(len(self.names)), 2)
        ]
        return sorted((p for p in pairs if p[2] < CONFUSED_BELOW), key=lambda pair: pair[2])


def separability(statistics: ClassStatistics) -> Separability:
    """``2 (1 - exp(-B))`` of the Bhattacharyya distance, ``2 (1 - exp(-D / 8))`` of divergence."""
    cov = statistics.cov
    gap = statistics.mean[:, None] - statistics.mean
    between = (cov[:, None] + cov) / 2
    log_det = cov.logdet()
    distance = (gap * torch.linalg.solve(between, gap[..., None])[..., 0]).sum(-1)
    bhattacharyya = distance / 8 + (between.logdet() - (log_det[:, None] + log_det) / 2) / 2

    second_moment = cov[:, None] + gap[..., None] * gap[..., None, :]
    one_way = (second_moment * torch.linalg.inv(cov)).sum((-1, -2)) - statistics.bands
    divergence = (one_way + one_way.T) / 2
    return Separability(
        statistics.names,
        -2 * torch.expm1(-bhattacharyya.clamp(min=0)),
        -2 * torch.expm1(-divergence.clamp(min=0) / 8),
    )
