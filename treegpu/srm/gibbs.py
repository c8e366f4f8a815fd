"""Checkerboard-parallel Gibbs sampling: all sub-pixels of one colour are redrawn at once."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.ops import random
from treegpu.ops.devices import chunk_numbers, chunks
from treegpu.ops.replay import Replay
from treegpu.srm.model import Model

# Stands in for a temperature of zero, at which only exact ties are left to chance.
_FROZEN = 1e-12
# Energy changes are summed as integers of this size, which is repeatable on CUDA.
_QUANTUM = 2.0**-24


def colour_of(model: Model, row: Tensor, col: Tensor) -> Tensor:
    """Colour sub-pixels so that no two of a colour share a pixel or are neighbours."""
    if model.window == "four" and not model.mixed:
        return (row + col) % 2
    stride = max(model.footprint.extent, len(model.kernel) // 2 + 1)
    return row % stride * stride + col % stride


def step_size(model: Model) -> int:
    """The most sub-pixels evaluated together: a CPU's cache, or a small part of a GPU's memory."""
    numbers = model.spectra.packed.numel() + model.kernel.numel()
    return max(256, 4 * chunk_numbers(model.valid.device) // numbers)


class Sites(NamedTuple):
    """Sub-pixels to redraw, along the last axis, with all that stays fixed while they are."""

    place: Tensor  # index into Chain.padded
    pixel: Tensor  # index into Chain.counts
    member: Tensor  # which problem of the batch
    key: Tensor  # for random draws
    affinity: Tensor
    values: Tensor
    share: Tensor
    lam: Tensor
    image_weight: Tensor


@dataclass(frozen=True, eq=False)
class Tour:
    """The order of one sweep: ``sites`` cut into ``steps``, each within one colour."""

    sites: Sites
    steps: list[slice]


class Chain:
    """The changing state of a batch of maps."""

    def __init__(self, model: Model, labels: Tensor, seeds: Tensor) -> None:
        self.model = model
        self.keys = random.derive(seeds, 0)
        self.radius = radius = len(model.kernel) // 2
        image = model.layout.strips.unfold(labels)
        # A border of zeros gives every sub-pixel a whole window, and zeros count for no class.
        self.padded = F.pad(image, (radius,) * 4).int().contiguous()
        self.counts = model.layout.pool(model.soften(labels)).flatten(1)
        self.one_hot = torch.eye(model.classes + 1, dtype=self.counts.dtype)[:, 1:]
        self.one_hot = self.one_hot.contiguous().to(labels.device)

        weights = model.weights
        row, col = (weights.nonzero() - radius).T
        self.offsets = (row * self.padded.shape[-1] + col).int().to(labels.device)
        self.weights = weights[weights > 0].to(self.counts.dtype).to(labels.device)

    @property
    def labels(self) -> Tensor:
        """The ``(B, N)`` maps."""
        inner = slice(self.radius, -self.radius)
        return self.model.layout.strips.fold(self.padded[:, inner, inner].to(torch.uint8))

    def tour(self, chosen: Tensor) -> Tour:
        """Plan sweeps over the valid sub-pixels of a ``(B, N)`` mask. Reads from the device."""
        model = self.model
        member, site = _where(chosen)
        (row, col), (top, left) = model.layout.strips.position(site), model.footprint.origin
        colour = colour_of(model, row + top, col + left)
        order = colour.to(torch.int16).argsort(stable=True)
        member, site, row, col = (index.take(order) for index in (member, site, row, col))
        owner = model.layout.owner.take(site)
        pixel = member * len(model.share) + owner
        _, rows, cols = self.padded.shape
        sites = Sites(
            place=(member * rows + row + self.radius) * cols + col + self.radius,
            pixel=pixel,
            member=member,
            key=random.derive(self.keys.take(member), (row + top) * 2**32 + col + left),
            affinity=_columns(model.affinity.flatten(1), member * chosen.shape[1] + site),
            values=_columns(model.values.flatten(1), pixel),
            share=model.share.take(owner),
            lam=model.lam.take(member),
            image_weight=model.image_weight.take(member),
        )
        bounds = pairwise([0, *colour.bincount().cumsum(0).tolist()])
        limit = step_size(model)
        return Tour(sites, [step for start, stop in bounds for step in chunks(stop, limit, start)])

    def sweep(self, tour: Tour, temperature: Tensor, number: Tensor | int) -> tuple[Tensor, Tensor]:
        """Redraw each of the tour's sub-pixels from its exact conditional distribution.

        Args:
            tour: The sub-pixels.
            temperature: ``(B,)``.
            number: The sweep's number, which selects its random draws.

        Returns:
            For each problem, the change in its total energy, and the sum of the absolute changes
            that were to be expected, which vanishes as the map freezes.
        """
        totals = torch.zeros(2, len(temperature), dtype=torch.int64, device=temperature.device)
        if tour.steps:
            sites = tour.sites
            draws = random.uniform(random.derive(sites.key, number), temperature.dtype)
            coldness = (1 / temperature.clamp(min=_FROZEN)).take(sites.member)
            moves = [
                self._redraw(Sites(*(v[..., step] for v in sites)), draws[step], coldness[step])
                for step in tour.steps
            ]
            quanta = (torch.cat(moves, 1).clamp_(-1e6, 1e6) / _QUANTUM).round_().long()
            totals.scatter_add_(1, sites.member.expand(2, -1), quanta)
        energies = totals.to(temperature.dtype) * _QUANTUM
        return energies[0], energies[1]

    def sweeps(self, tour: Tour) -> Replay:
        """:meth:`sweep` over one tour, whose thousands of small kernels CUDA can replay as one."""
        return Replay(lambda *own: torch.stack(self.sweep(tour, *own)), self.padded.device)

    def _redraw(self, sites: Sites, draw: Tensor, coldness: Tensor) -> Tensor:
        labels = self.padded.view(-1)
        old = labels.take(sites.place).long()[None] - 1
        around = sites.place.int()[:, None] + self.offsets
        neighbours = labels.index_select(0, around.view(-1)).view(around.shape)
        weights = self.weights.expand(around.shape)
        support = F.embedding_bag(neighbours, self.one_hot, per_sample_weights=weights, mode="sum")
        gain = torch.addcmul(sites.affinity, support.T.contiguous(), sites.lam)
        if self.model.mixed:
            one = torch.ones_like(draw)[None]
            counts = _columns(self.counts, sites.pixel).scatter_add_(0, old, -one)
            shares = counts * sites.share
            energy = self.model.spectra.completed_energy(shares, sites.share, sites.values)
            gain.addcmul_(energy, sites.image_weight, value=-1)
        gain -= gain.gather(0, old)

        chance = (gain * coldness).softmax(0)
        ladder = chance.cumsum(0)
        new = (ladder[:-1] < draw * ladder[-1]).sum(0, keepdim=True)
        labels.scatter_(0, sites.place, (new[0] + 1).int())
        if self.model.mixed:
            counts.scatter_add_(0, new, one)
            self.counts.scatter_(1, sites.pixel.expand(counts.shape), counts)
        return torch.stack([-gain.gather(0, new)[0], (chance * gain.abs()).sum(0)])

    def survey(self) -> tuple[Tensor, Tensor]:
        """Each map's energy a sub-pixel, and the ``(B, N)`` cost of a sub-pixel's next best class.

        That lead is exact, and negative where a change would help. This reads from the device, to
        evaluate the multispectral term only for the classes that each pixel holds.
        """
        model, labels = self.model, self.labels
        soft, index = model.soften(labels), labels.long().sub_(1).clamp_(min=0)
        support = model.support(soft)
        shares = self.counts.unflatten(1, (len(labels), -1)) * model.share
        total = model.energy(soft, support, shares, torch.empty_like(soft))
        gain = torch.addcmul(model.affinity, support, model.lam, out=support)
        if model.mixed:
            held = self.counts > 0
            own, pixel = _where(held)
            pixels = len(model.share)
            share = model.share.take(pixel % pixels)
            shares = _columns(self.counts, pixel).sub_(self.one_hot[1:, own]).mul_(share)
            values = _columns(model.values.flatten(1), pixel)
            energy = [
                model.spectra.completed_energy(shares[:, part], share[part], values[:, part])
                for part in chunks(max(1, len(share)), step_size(model))
            ]
            table = F.pad(torch.cat(energy, 1) * model.image_weight.take(pixel // pixels), (1, 0))
            rank = held.flatten().cumsum(0).reshape(model.classes, len(labels), -1)
            member = torch.arange(len(labels), device=labels.device)[:, None]
            row = (index * len(labels)).add_(member)
            entry = rank.take(row.mul_(pixels).add_(model.layout.owner))
            for label in range(model.classes):
                gain[label].sub_(table[label].take(entry))
        current = gain.gather(0, index[None])[0]
        return total, current - gain.add_(soft, alpha=-1e30).amax(0)


def _columns(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(1, index.expand(len(values), -1))


def _where(mask: Tensor) -> tuple[Tensor, Tensor]:
    found = mask.nonzero()
    return found[:, 0], found[:, 1]
