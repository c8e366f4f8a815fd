"""Grouping planted trees into rows."""

import math

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from treegpu.accuracy.matching import Floats, Indices
from treegpu.errors import InputError
from treegpu.ops.arrays import Array, as_numpy

# In typical distances between neighbours: how far a row may skip ahead, and stray to the side.
_AHEAD, _ASIDE = 3.5, 0.4


def row_azimuth_deg(points_m: Floats) -> float:
    """The commonest bearing between nearest neighbours among ``(N, 2)`` eastings and northings."""
    if len(points_m) < 2:
        return 0.0
    steps = points_m[spatial.KDTree(points_m).query(points_m, 2)[1][:, 1]] - points_m
    doubled = np.exp(2j * np.arctan2(*steps[:: 1 + len(steps) // 5000].T))
    tried = np.exp(2j * np.radians(np.arange(180)))
    votes = np.exp(12 * (tried[:, None].conj() * doubled).real)
    return math.degrees(np.angle(votes[votes.sum(1).argmax()] @ doubled)) / 2 % 180


def group_rows(points_m: Array, azimuth_deg: float | None = None) -> Indices:
    """Each tree's row, numbered from 1 across the rows. A row bridges two missing trees."""
    points_m = as_numpy(points_m)
    if points_m.size and (points_m.shape[1:] != (2,) or not np.isfinite(points_m).all()):
        raise InputError(f"points_m has shape {points_m.shape}; give (trees, 2) finite numbers.")
    if len(points_m) < 2:
        return np.ones(len(points_m), np.intp)
    angle = math.radians(row_azimuth_deg(points_m) if azimuth_deg is None else azimuth_deg)
    turned = points_m @ np.array(
        [[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]]
    )
    spacing = max(np.median(spatial.KDTree(turned).query(turned, 2)[0][:, 1]), 1e-6)
    pairs = spatial.KDTree(turned / (_AHEAD, _ASIDE)).query_pairs(
        spacing, np.inf, output_type="ndarray"
    )
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(turned),) * 2)
    row = connected_components(graph, directed=False)[1]
    return (np.bincount(row, turned[:, 1]) / np.bincount(row)).argsort().argsort()[row] + 1
