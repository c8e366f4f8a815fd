"""Super-resolution mapping from tensors."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.arrays import Array, as_float, as_labels
from treegpu.ops.devices import Progress, full_precision, in_batches
from treegpu.settings.srm import SrmSettings
from treegpu.srm.annealing import Trace
from treegpu.srm.batch import Batch, Settings
from treegpu.srm.footprint import Footprint
from treegpu.srm.meanfield import marginals
from treegpu.srm.model import Model
from treegpu.srm.statistics import ClassStatistics
from treegpu.srm.tuning import choose_weights


@dataclass(frozen=True, eq=False)
class SrmResult:
    """Super-resolved maps. The tensors have a leading batch axis if any input had one.

    Attributes:
        labels: uint8 classes from 1 on the fine grid, and 0 for nodata.
        energy: The final energy, a valid sub-pixel.
        traces: Temperature and energy by sweep, one trace a map.
        settings: Those of each map, with the weights that were chosen for ``auto``.
    """

    labels: Tensor
    energy: Tensor
    traces: tuple[Trace, ...]
    settings: tuple[SrmSettings, ...]


def super_resolve(
    image: Array,
    statistics: ClassStatistics,
    *,
    pan: Array | None = None,
    settings: Settings = None,
    seed: int | Sequence[int] = 0,
    footprint: Footprint | None = None,
    progress: Progress | None = None,
) -> SrmResult:
    """Find the fine class map of least posterior energy (Tolpekin 2010, section 2).

    Any of ``image``, ``pan``, ``settings`` and ``seed`` may carry a batch axis, for tiles,
    parameter sets or replicates; the others are shared. Each map is solved as it would be alone.

    Args:
        image: ``(K, H, W)`` or ``(B, K, H, W)``. Under a pixel holding NaN, the map is 0.
        statistics: The classes, with pan statistics if there is a pan band.
        pan: The fine grid's pan band, with or without a batch axis. Where it is NaN, the image
            and the prior decide alone.
        settings: Within a batch, the grid, window and solver must agree.
        seed: Fixes every random draw.
        footprint: The fine grid, where it is not simply the image's own made finer.
        progress: Called with the sweeps done, and None for their unknown total.
    """
    image, pan = as_float(image), None if pan is None else as_float(pan)
    batch = Batch(image, statistics, pan, settings, seed, footprint)
    tuned: dict[tuple[object, ...], SrmSettings] = {}
    for member, own in enumerate(batch.settings):
        if "auto" in (own.lam, own.lam_pan):
            tiles = image.ndim == 4 or (pan is not None and pan.ndim == 3)
            key = (member if tiles else 0, own.lam, own.lam_pan)
            if key not in tuned:
                tuned[key] = choose_weights(
                    batch.image[member],
                    statistics,
                    pan=None if batch.pan is None else batch.pan[member],
                    settings=own,
                    footprint=batch.footprint,
                )
            batch.settings[member] = replace(own, lam=tuned[key].lam, lam_pan=tuned[key].lam_pan)
    sweeps = itertools.count(1)
    maps, traces = batch.solve(progress and (lambda: progress(next(sweeps), None)), traced=True)
    energies = batch.image.new_tensor([trace.energy[-1] for trace in traces])
    return SrmResult(batch.shaped(maps), batch.shaped(energies), traces, tuple(batch.settings))


def energy(
    labels: Array,
    image: Array,
    statistics: ClassStatistics,
    *,
    pan: Array | None = None,
    settings: Settings = None,
    footprint: Footprint | None = None,
) -> Tensor:
    """The posterior energy of a map, or of each in a batch, a valid sub-pixel.

    ``labels`` holds classes from 1 on the fine grid; the rest is as for :func:`super_resolve`.
    """
    return _of_maps(Model.energy_of, labels, image, statistics, pan, settings, footprint)


def posterior(
    labels: Array,
    image: Array,
    statistics: ClassStatistics,
    *,
    pan: Array | None = None,
    settings: Settings = None,
    footprint: Footprint | None = None,
) -> Tensor:
    """Each class's posterior probability around a solved map, in the mean-field approximation.

    The arguments are those of :func:`energy`.

    Returns:
        ``(L, rows, cols)`` on the fine grid, or a batch of them; NaN for nodata.
    """
    return _of_maps(marginals, labels, image, statistics, pan, settings, footprint)


def posterior_and_energy(
    labels: Tensor, image: Tensor, statistics: ClassStatistics, **problem: Any
) -> Tensor:
    """:func:`posterior`, and one more plane: each sub-pixel's part of the total energy."""

    def both(model: Model, maps: Tensor) -> Tensor:
        return torch.cat([marginals(model, maps), model.energy_by_site(maps)[:, None]], 1)

    return _of_maps(both, labels, image, statistics, **problem)


def _of_maps(
    measure: Callable[[Model, Tensor], Tensor],
    labels: Array,
    image: Array,
    statistics: ClassStatistics,
    pan: Array | None,
    settings: Settings,
    footprint: Footprint | None,
) -> Tensor:
    labels = as_labels(labels)
    seeds = [0] * len(labels) if labels.ndim == 3 else 0
    batch = Batch(image, statistics, pan, settings, seeds, footprint, labels.shape[-2:])
    labels = labels.to(batch.image.device).expand(len(batch.seeds), -1, -1)
    valid = batch.footprint.spread(batch.image.isfinite().all(1))
    if (valid & ((labels < 1) | (labels > len(statistics.names)))).any():
        raise InputError(f"labels are out of range; number classes 1 to {len(statistics.names)}.")
    labels = labels.to(torch.uint8) * valid

    def work(members: Sequence[int]) -> Tensor:
        model = batch.model(members)
        return measure(model, model.layout.strips.fold(labels[list(members)]))

    with full_precision():
        return batch.shaped(torch.cat(in_batches(work, range(len(labels)), batch.size)))
