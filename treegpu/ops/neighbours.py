"""Close pairs among points, and greedy suppression."""

import torch
from torch import Tensor


def close_pairs(group: Tensor, y: Tensor, x: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair of points of one group under ``reach`` apart, once, with their distance."""
    if not len(y) or reach <= 0:
        return group[:0], group[:0], y[:0]
    # Sorted by band of rows and then by x, a point's partners lie in two contiguous runs.
    band = ((y - y.min()) / reach).long()
    band += group * (band.max() + 2)
    along = ((x - x.min()) * (64 / reach)).long()
    length = along.max() + 200
    key, order = (band * length + along).sort(stable=True)
    y, x = y.take(order), x.take(order)
    own = torch.arange(len(key), device=key.device)
    starts = torch.cat([own + 1, torch.searchsorted(key, key + length - 65)])
    stops = torch.searchsorted(key, torch.cat([key, key + length]) + 65, right=True)
    counts = stops - starts
    run = torch.repeat_interleave(counts)
    second = torch.arange(len(run), device=key.device) + (stops - counts.cumsum(0)).take(run)
    first = torch.cat([own, own]).take(run)
    distance = torch.hypot(y.take(first) - y.take(second), x.take(first) - x.take(second))
    near = (distance < reach).nonzero()[:, 0]
    return order.take(first.take(near)), order.take(second.take(near)), distance.take(near)


def survivors(score: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The mask that taking points by falling score, and dropping their rivals, would leave.

    ``first`` and ``second`` list the pairs of rivals. Equal scores go to the lower index. Each
    round settles every point that has no unsettled rival above it.
    """
    a, b = score.take(first), score.take(second)
    wins = (a > b) | ((a == b) & (first < second))
    upper, lower = torch.where(wins, first, second), torch.where(wins, second, first)
    alive = torch.ones_like(score, dtype=torch.bool)
    while len(upper):
        threatened = torch.zeros_like(alive).index_fill_(0, lower, True)
        alive.index_fill_(0, lower[~threatened.take(upper)], False)
        open_ = (alive.take(upper) & alive.take(lower)).nonzero()[:, 0]
        upper, lower = upper.take(open_), lower.take(open_)
    return alive
