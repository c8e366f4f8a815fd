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

from treegpu.io.grid import Window
from treegpu.shapes import outlines
from treegpu.tiling.store import Arrays

Regions = tuple[np.ndarray, np.ndarray]


def pieces(
    ids: np.ndarray,
    core: Window,
    shape: tuple[int, int],
    connectivity: int,
    weight: np.ndarray | None = None,
    values: np.ndarray | None = None,
) -> Arrays:
    """Describe a core's regions, from their ``ids`` on it and on a ring of one pixel around it.

    Each piece gets its outline in the scene's pixels, and sums over its pixels: of 1, row and
    column, then of a ``weight`` on the core, then of its region's ``(F, regions)`` ``values``.
    """
    inner = ids[1:-1, 1:-1]
    present = np.bincount(inner.ravel(), minlength=ids.max() + 1) > 0
    present[0] = False
    number = np.cumsum(present) * present
    own, count = number[inner], int(present.sum())
    row, col = np.nonzero(own)
    piece = own[row, col] - 1
    terms = [None, row + core.top + 0.5, col + core.left + 0.5]
    terms += [] if weight is None else [weight[row, col]]
    sums = np.array([np.bincount(piece, term, count) for term in terms], float)
    if values is not None:
        sums = np.concatenate([sums, values[:, present.nonzero()[0] - 1] * sums[0]])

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
    polygons = outlines(own, Affine.translation(core.left, core.top))
    wkb = shapely.to_wkb(polygons).tolist()
    return {
        "sums": sums,
        "rim": np.array([piece, place]),
        "links": np.concatenate(links, 1),
        "wkb": np.frombuffer(b"".join(wkb), np.uint8),
        "wkb_ends": np.cumsum([0, *map(len, wkb)]),
    }


class Seams:
    """Takes the pieces of tiles in raster order, and gives whole regions back with their sums."""

    def __init__(self) -> None:
        self._open: list[Regions] = []
        self._rims: list[np.ndarray] = []
        self._links: list[np.ndarray] = []
        self._count = 0

    def add(self, arrays: Arrays, core: Window, shape: tuple[int, int]) -> Iterator[Regions]:
        """A tile's regions that touch no seam and, at a row's end, those that are now complete.

        A tile without data may give no arrays.
        """
        if arrays:
            data, ends = arrays["wkb"].tobytes(), arrays["wkb_ends"].tolist()
            shapes = shapely.from_wkb(np.array([data[a:b] for a, b in pairwise(ends)], object))
            held = np.isin(np.arange(len(shapes)), arrays["rim"][0])
            self._hold((shapes, arrays["sums"]), held, arrays["rim"], arrays["links"])
            yield shapes[~held], arrays["sums"][:, ~held]
        if self._count and core.left + core.cols == shape[1]:
            bottom = core.top + core.rows
            yield self._complete((bottom - 1) * (shape[1] + 2) if bottom < shape[0] else np.inf)

    def _hold(self, own: Regions, held: np.ndarray, rim: np.ndarray, links: np.ndarray) -> None:
        number = self._count + np.cumsum(held) - 1
        for store, pairs in ((self._rims, rim), (self._links, links)):
            piece, place = pairs[:, held[pairs[0]]]
            store.append(np.array([number[piece], place]))
        self._open.append((own[0][held], own[1][:, held]))
        self._count += int(held.sum())

    def _complete(self, frontier: float) -> Regions:
        """Join the regions that have no pixel from the place ``frontier`` on, and keep the rest."""
        shapes, sums = (np.concatenate(own, -1) for own in zip(*self._open, strict=True))
        rim, links = (np.concatenate(own, 1) for own in (self._rims, self._links))
        (piece, place), (first, target) = rim, links
        order = np.argsort(place)
        at = order[np.searchsorted(place, target, sorter=order).clip(max=len(place) - 1)]
        met = place[at] == target
        graph = sparse.coo_array(
            (np.ones(met.sum()), (first[met], piece[at[met]])), (self._count,) * 2
        )
        region = connected_components(graph, directed=False)[1]
        held = np.isin(region, region[piece[place >= frontier]])
        self._open, self._rims, self._links, self._count = [], [], [], 0
        self._hold((shapes, sums), held, rim, links)

        done, region = np.unique(region[~held], return_inverse=True)
        ordered = shapes[~held][np.argsort(region, kind="stable")]
        groups = np.split(ordered, np.cumsum(np.bincount(region)))[:-1]
        whole = [own[0] if len(own) == 1 else shapely.union_all(own) for own in groups]
        totals = [np.bincount(region, own, len(done)) for own in sums[:, ~held]]
        return np.array(whole, object), np.array(totals)
