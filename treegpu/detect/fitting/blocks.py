"""Labelled ground cut into blocks, to hold some out and to compare counts."""

import math
import random
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from treegpu.accuracy.counts import CountError
from treegpu.accuracy.matching import Curve, Indices, hits_by_rank
from treegpu.detect.examples import Labels
from treegpu.detect.trees import Trees
from treegpu.ops.arrays import as_numpy

Flags = NDArray[np.bool_]

# The ground is cut into about this many blocks, within these limits in crowns a side.
_BLOCKS = 25
_LEAST_CROWNS, _MOST_CROWNS = (4, 24)


class Blocks:
    """Each image of some labels, cut into equal rectangles that are numbered throughout."""

    def __init__(self, labels: Labels, crown_m: float) -> None:
        self.labels, self._grids, self.count = labels, [], 0
        area = sum(float(part.labelled.sum()) * math.prod(part.pixel_m) for part in labels.parts)
        side_m = crown_m * min(
            max(math.sqrt(area / _BLOCKS) / crown_m, _LEAST_CROWNS), _MOST_CROWNS
        )
        for part in labels.parts:
            images, *shape = part.labelled.shape
            down, across = np.maximum(np.multiply(shape, part.pixel_m) / side_m, 1).round().tolist()
            self._grids.append((self.count, int(down), int(across)))
            self.count += images * int(down * across)
        self.truth = self._holding([part.truth for part in labels.parts])

    def _number(self, k: int, image: Tensor, row: Tensor, col: Tensor) -> Tensor:
        (first, down, across), (_, rows, cols) = self._grids[k], self.labels.parts[k].labelled.shape
        line = image * down + (row * (down / rows)).long().clamp(0, down - 1)
        return first + line * across + (col * (across / cols)).long().clamp(0, across - 1)

    def _holding(self, found: Sequence[Trees]) -> Indices:
        numbers = [self._number(k, own.image, own.row, own.col) for k, own in enumerate(found)]
        return torch.cat(numbers).cpu().numpy()

    def mask(self, k: int, chosen: Flags) -> Tensor:
        """``(B, H, W)``: the pixels of part ``k`` in the chosen blocks."""
        labelled = self.labels.parts[k].labelled
        image, row, col = (torch.arange(side, device=labelled.device) for side in labelled.shape)
        numbers = self._number(k, image[:, None, None], row[:, None] + 0.5, col + 0.5)
        return torch.from_numpy(chosen).to(labelled.device)[numbers]

    def held_out(self, share: float, seed: int) -> Flags:
        """That share of the blocks, drawn evenly from the fullest to the emptiest."""
        trees, draw = np.bincount(self.truth, minlength=self.count), random.Random(seed)
        order = sorted(draw.sample(range(self.count), self.count), key=lambda k: -trees[k])
        # The fullest block is always left to learn from.
        start = 1 + draw.random() * max(min(1 / share, int(np.count_nonzero(trees))) - 1.001, 0)
        held = np.zeros(self.count, bool)
        held[np.array(order)[np.arange(start, self.count, 1 / share).astype(int)]] = True
        return held

    def score(self, found: Sequence[Trees], chosen: Flags) -> tuple[Curve, CountError]:
        """How each part's trees do in the chosen blocks: by threshold, and as counts.

        A detection belongs to the block of its nearest label, so that no border parts a pair.
        """
        found = self.labels.within(found)
        block = self._holding(found)
        first, second, distance = self.labels.pairs(found)
        farthest_first = np.argsort(-distance, kind="stable")
        block[first[farthest_first]] = self.truth[second[farthest_first]]
        score = as_numpy(torch.cat([trees.score for trees in found]))
        own, pairs = chosen[block], chosen[block[first]] & chosen[self.truth[second]]
        hits = hits_by_rank(first[pairs], second[pairs], score)[own]
        counts, true = (np.bincount(b, minlength=self.count)[chosen] for b in (block, self.truth))
        error = CountError.of(counts.astype(float), true.astype(float), int(hits.sum()))
        return Curve.of(score[own], hits, int(true.sum())), error
