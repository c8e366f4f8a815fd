"""Exact connected components, of graphs and of images."""

import torch
import torch.nn.functional as F
from torch import Tensor


def roots(parent: Tensor) -> Tensor:
    """Follow a forest's parent pointers to their ends, doubling the stride each round."""
    while True:
        further = parent.take(parent)
        further = further.take(further)
        if torch.equal(further, parent):
            return parent
        parent = further


def graph_components(first: Tensor, second: Tensor, nodes: int) -> Tensor:
    """The lowest node that each of ``nodes`` is connected to by the given edges."""
    parent = torch.arange(nodes, device=first.device)
    while len(first):
        parent.scatter_reduce_(
            0, torch.maximum(first, second), torch.minimum(first, second), "amin"
        )
        parent = roots(parent)
        first, second = parent.take(first), parent.take(second)
        apart = first != second
        first, second = first[apart], second[apart]
    return parent


def neighbour_pairs(image: Tensor, connectivity: int) -> list[tuple[Tensor, Tensor]]:
    """Views that pair each pixel once with each neighbour; the pairs within rows come first."""
    pairs = [(image[:, :-1], image[:, 1:]), (image[:-1], image[1:])]
    if connectivity == 8:
        pairs += [(image[:-1, :-1], image[1:, 1:]), (image[:-1, 1:], image[1:, :-1])]
    return pairs


def label_regions(image: Tensor, connectivity: int = 4) -> Tensor:
    """Number the connected regions of equal, non-zero value in an ``(H, W)`` image.

    Returns:
        int64 numbers from 1 in raster order, and 0 where the image is 0.
    """
    starts = F.pad(image[:, 1:] != image[:, :-1], (1, 0), value=True)
    run = starts.flatten().cumsum(0).reshape(image.shape) - 1
    first, second = [], []
    views = (neighbour_pairs(values, connectivity)[1:] for values in (image, starts, run))
    for (above, below), (new_above, new_below), (run_above, run_below) in zip(*views, strict=True):
        # Two runs need one edge, which is taken where the later of them starts.
        fresh = new_above | new_below
        fresh[:, :1] = True
        joined = ((above == below) & (above != 0) & fresh).nonzero(as_tuple=True)
        first.append(run_above[joined])
        second.append(run_below[joined])
    filled = image[starts] != 0
    root = graph_components(torch.cat(first), torch.cat(second), len(filled))
    leads = filled & (root == torch.arange(len(root), device=root.device))
    return (leads.cumsum(0).take(root) * filled).take(run)


def renumber(regions: Tensor) -> Tensor:
    """Close the gaps among positive region numbers, keeping their order and the zeros."""
    used = regions.flatten().bincount(minlength=1) > 0
    used[0] = False
    return used.cumsum(0).take(regions)


def region_means(regions: Tensor, values: Tensor) -> Tensor:
    """``(regions.max(),)`` float64 means of finite ``values`` over regions numbered from 1.

    The sums are taken in fixed point, to a millionth, which is repeatable on CUDA.
    """
    counts = regions.flatten().bincount(minlength=1)
    fixed = (values * 2**20).round().long().expand(regions.shape).flatten()
    sums = torch.zeros_like(counts).scatter_add_(0, regions.flatten(), fixed)
    return sums[1:].double() / counts[1:] / 2**20


def region_sums(regions: Tensor, values: Tensor, count: int) -> Tensor:
    """``(..., count)`` sums of finite ``(..., P)`` values by ``(P,)`` regions numbered from 0.

    They are taken in fixed point with all the digits that fit, which is repeatable on CUDA.
    """
    if not values.is_floating_point() or not len(regions):
        return values.new_zeros(*values.shape[:-1], count).index_add_(-1, regions, values)
    largest = torch.maximum(values.amax(-1, keepdim=True), -values.amin(-1, keepdim=True))
    step = ((largest.clamp(min=1e-15) * len(regions)).log2().ceil() - 61).exp2()
    fixed = (values / step).long()
    sums = fixed.new_zeros(*values.shape[:-1], count)
    return sums.scatter_add_(-1, regions.expand_as(fixed), fixed).to(values.dtype) * step
