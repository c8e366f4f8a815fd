"""One-to-one matching of detections and reference trees, and its course over every threshold."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse, spatial
from scipy.sparse import csgraph

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Criterion = Literal["f", "crossing"]

# Small groups are solved together, about this many pairs at a time; large ones as sparse graphs.
_BUNDLE = 128
_DENSE_LIMIT = 1500


def pairs_within(
    found: Floats, truth: Floats, distance: float | Floats
) -> tuple[Indices, Indices, Floats]:
    """Every detection and reference point within a distance, which may differ by reference."""
    limit = np.broadcast_to(distance, len(truth))
    trees = (spatial.KDTree(points, balanced_tree=False) for points in (found, truth))
    near = next(trees).sparse_distance_matrix(
        next(trees), limit.max(initial=0), output_type="ndarray"
    )
    near = near[near["v"] <= limit[near["j"]]]
    return near["i"], near["j"], near["v"]


def most_pairs(first: Indices, second: Indices, cost: Floats) -> Indices:
    """Which of the possible pairs make the largest matching, and of those the cheapest."""
    return _best_pairs(first, second, len(cost) + 1 - cost / (cost.max(initial=0) or 1))


def hits_by_rank(first: Indices, second: Indices, score: Floats) -> NDArray[np.bool_]:
    """Hits such that, for any threshold, those above it are as many as can be matched at it.

    Matchable sets of detections form a matroid, so the matching that favours high ranks is the
    largest for every prefix of the ranking at once.
    """
    rank = np.empty(len(score))
    rank[np.argsort(-score, kind="stable")] = np.arange(len(score), 0, -1)
    hits = np.zeros(len(score), bool)
    hits[first[_best_pairs(first, second, rank[first])]] = True
    return hits


def _best_pairs(first: Indices, second: Indices, gain: Floats) -> Indices:
    """The pairs of the matching of highest total gain, solved by connected group."""
    if not len(gain):
        return np.empty(0, np.intp)
    offset = first.max() + 1
    nodes = offset + second.max() + 1
    graph = sparse.coo_array((np.ones(len(gain)), (first, second + offset)), (nodes, nodes))
    group = csgraph.connected_components(graph, directed=False)[1][first]
    size = np.bincount(group)
    order = np.argsort(group, kind="stable")
    alone = size[group[order]] == 1
    chosen, order = [order[alone]], order[~alone]
    size[size == 1] = 0
    bundle = ((np.cumsum(size) - size) // _BUNDLE)[group[order]]
    for pairs in np.split(order, np.flatnonzero(np.diff(bundle)) + 1) if len(order) else ():
        row, col = (np.unique(side[pairs], return_inverse=True)[1] for side in (first, second))
        chosen.append(pairs[_assign(row, col, gain[pairs])])
    return np.sort(np.concatenate(chosen))


def _assign(row: Indices, col: Indices, gain: Floats) -> NDArray[np.bool_]:
    rows, cols = row.max() + 1, col.max() + 1
    if max(rows, cols) <= _DENSE_LIMIT:
        table = np.zeros((rows, cols))
        table[row, col] = gain
        taken = optimize.linear_sum_assignment(table, maximize=True)
    else:
        # Each row gets a column of its own that stands for staying unmatched.
        own, top = np.arange(rows), gain.max() + 1
        costs = np.concatenate([top - gain, np.full(rows, top)])
        places = np.concatenate([row, own]), np.concatenate([col, cols + own])
        graph = sparse.csr_array((costs, tuple(p.astype(np.int32) for p in places)))
        taken = csgraph.min_weight_full_bipartite_matching(graph)
    partner = np.full(rows, -1)
    partner[taken[0]] = taken[1]
    return partner[row] == col


@dataclass(frozen=True, eq=False)
class Curve:
    """Precision and recall of the detections that score at least each ``threshold``, falling."""

    threshold: Floats
    precision: Floats
    recall: Floats

    @classmethod
    def of(cls, score: Floats, hits: NDArray[np.bool_], reference: int) -> "Curve":
        """From one sort of the scores, given :func:`hits_by_rank` and the reference's size."""
        order = np.argsort(-score, kind="stable")
        ends = np.flatnonzero(np.diff(score[order], append=-np.inf))
        right = np.cumsum(hits[order])[ends]
        return cls(score[order][ends], right / (ends + 1), right / max(reference, 1))

    @property
    def f(self) -> Floats:
        return 2 * self.precision * self.recall / np.maximum(self.precision + self.recall, 1e-300)

    def at(self, threshold: float) -> dict[str, float]:
        """Precision, recall and F under a threshold."""
        k = int((self.threshold >= threshold).sum()) - 1
        return {
            key: float(getattr(self, key)[k]) if k >= 0 else 0.0
            for key in ("precision", "recall", "f")
        }

    def best(self, criterion: Criterion = "f") -> dict[str, Any]:
        """The point of highest F, or where precision crosses recall and the count is right."""
        if not self.recall.any():
            return {"threshold": None, "precision": 0.0, "recall": 0.0, "f": 0.0}
        gap = np.where(self.recall > 0, np.abs(self.precision - self.recall), np.inf)
        k = int(self.f.argmax() if criterion == "f" else gap.argmin())
        # Half-way to the next score, so that rounding cannot move a tree across the threshold.
        level = self.threshold[k]
        level = (
            (level + self.threshold[k + 1]) / 2 if k + 1 < len(gap) else level - 0.05 * abs(level)
        )
        return {"threshold": float(level), **self.at(self.threshold[k])}
