"""Regions that cross the seams between tiles, cut into pieces and joined again.

Each tile numbers the regions that it sees in its padded window, and keeps the pieces in its core.
Two pieces are one region if either tile saw them meet, so a region may span any number of tiles.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import shapely
from affine import Affine
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from treegpu.io.grid import Grid, Window
from treegpu.io.trees import outlines
from treegpu.tiling.store import Arrays

Regions = tuple[np.ndarray, np.ndarray]


def pieces(
    ids: np.ndarray, weight: np.ndarray, core: Window, shape: tuple[int, int], connectivity: int
) -> Arrays:
    """Describe a core's regions, from their ``ids`` on it and on a ring of one pixel around it.

    Each piece gets its outline in the scene's pixels, and sums of 1, row, column and ``weight``.
    """
    inner = ids[1:-1, 1:-1]
    present = np.bincount(inner.ravel(), minlength=ids.max() + 1) > 0
    present[0] = False
    number = np.cumsum(present) * present
    own, count = number[inner], int(present.sum())
    row, col = np.nonzero(own)
    piece = own[row, col] - 1
    terms = (None, row + core.top + 0.5, col + core.left + 0.5, weight[row, col])
    sums = np.array([np.bincount(piece, term, count) for term in terms], float)

    rim = ((row == 0) | (row == core.rows - 1) | (col == 0) | (col == core.cols - 1)) & (
        core.shape != shape
    )
    row, col, piece = row[rim], col[rim], piece[rim]
    width, links = shape[1] + 2, []
    place = (row + core.top) * width + col + core.left
    for down, right in np.argwhere(np.ones((3, 3))) - 1:
        beyond = (
            (row + down < 0)
            | (row + down >= core.rows)
            | (col + right < 0)
            | (col + right >= core.cols)
        )
        if connectivity == 8 or down * right == 0:
            met = beyond & (ids[row + 1 + down, col + 1 + right] == inner[row, col])
            links.append([piece[met], place[met] + down * width + right])
    polygons = outlines(own, Grid(core.shape, Affine.translation(core.left, core.top)))
    wkb = shapely.to_wkb(polygons).tolist()
    return {
        "sums": sums,
        "rim": np.array([piece, place]),
        "links": np.concatenate(links, 1),
        "wkb": np.frombuffer(b"".join(wkb), np.uint8),
        "wkb_ends": np.cumsum([0, *map(len, wkb)]),
    }


class Seams:
    """Takes tiles' pieces. A region comes back as its outline and its ``(4, N)`` sums."""

    def __init__(self) -> None:
        self._open: list[Regions] = []
        self._rims: list[np.ndarray] = []
        self._links: list[np.ndarray] = []
        self._count = 0

    def add(self, arrays: Arrays) -> Regions:
        """Return a tile's regions that touch no seam, and keep the others."""
        data, ends = arrays["wkb"].tobytes(), arrays["wkb_ends"].tolist()
        shapes = shapely.from_wkb(np.array([data[a:b] for a, b in pairwise(ends)], object))
        held = np.isin(np.arange(len(shapes)), arrays["rim"][0])
        number = self._count + np.cumsum(held) - 1
        self._rims.append(np.array([number[arrays["rim"][0]], arrays["rim"][1]]))
        self._links.append(np.array([number[arrays["links"][0]], arrays["links"][1]]))
        self._open.append((shapes[held], arrays["sums"][:, held]))
        self._count += int(held.sum())
        return shapes[~held], arrays["sums"][:, ~held]

    def joined(self) -> Iterator[Regions]:
        """The regions that touch a seam, once every tile is in."""
        if not self._count:
            return
        shapes, sums = (np.concatenate(own, -1) for own in zip(*self._open, strict=True))
        (piece, place), (first, target) = (
            np.concatenate(own, 1) for own in (self._rims, self._links)
        )
        order = np.argsort(place)
        at = order[np.searchsorted(place, target, sorter=order).clip(max=len(place) - 1)]
        met = place[at] == target
        graph = sparse.coo_array(
            (np.ones(met.sum()), (first[met], piece[at[met]])), (self._count,) * 2
        )
        count, region = connected_components(graph, directed=False)
        groups = np.split(
            shapes[np.argsort(region, kind="stable")], np.cumsum(np.bincount(region))[:-1]
        )
        whole = np.array(
            [own[0] if len(own) == 1 else shapely.union_all(own) for own in groups], object
        )
        yield whole, np.array([np.bincount(region, own, count) for own in sums])
