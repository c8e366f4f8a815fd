"""Super-resolution mapping from tensors: checks, batching and results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.errors import InputError
from treegpu.ops.devices import as_float, chunk_numbers, full_precision, in_batches
from treegpu.settings.srm import DEFAULT_SCALE, MAX_SCALE, SrmSettings
from treegpu.srm.annealing import Schedule, Trace, anneal
from treegpu.srm.footprint import Footprint
from treegpu.srm.meanfield import marginals
from treegpu.srm.model import Model
from treegpu.srm.spectra import check_bands
from treegpu.srm.statistics import ClassStatistics

# The sampler indexes its padded maps in int32.
_MAX_SUB_PIXELS = 2**30

Settings = SrmSettings | Sequence[SrmSettings] | None


@dataclass(frozen=True, eq=False)
class SrmResult:
    """Super-resolved maps. The tensors have a leading batch axis if any input had one.

    Attributes:
        labels: uint8 classes from 1 on the fine grid, and 0 for nodata.
        energy: The final energy, a valid sub-pixel.
        traces: Temperature and energy by sweep, one trace a map.
    """

    labels: Tensor
    energy: Tensor
    traces: tuple[Trace, ...]


def super_resolve(
    image: Tensor,
    statistics: ClassStatistics,
    *,
    pan: Tensor | None = None,
    settings: Settings = None,
    seed: int | Sequence[int] = 0,
    footprint: Footprint | None = None,
    progress: Callable[[], object] | None = None,
) -> SrmResult:
    """Find the fine class map of least posterior energy (Tolpekin 2010, section 2).

    Any of ``image``, ``pan``, ``settings`` and ``seed`` may carry a batch axis, for tiles,
    parameter sets or replicates; the others are shared. Each map is solved as it would be alone.

    Args:
        image: ``(K, H, W)`` or ``(B, K, H, W)``. Under a pixel holding NaN, the map is 0.
        statistics: The classes, with pan statistics if there is a pan band.
        pan: The fine grid's pan band, with or without a batch axis. Where it is NaN, the image
            and the prior decide alone.
        settings: Within a batch, the scale, window and solver must agree.
        seed: Fixes every random draw.
        footprint: The fine grid, where it is not simply the image's own made finer.
        progress: Called after each sweep.
    """
    batch = _Batch(image, statistics, pan, settings, seed, footprint)
    passes = [len(Schedule.of(own).mean_field) for own in batch.settings]
    order = sorted(range(len(passes)), key=lambda member: -passes[member])

    def solve(members: Sequence[int]) -> tuple[Tensor, list[Trace]]:
        model = batch.model(members)
        seeds = torch.tensor([batch.seeds[m] for m in members], device=batch.image.device)
        own = [batch.settings[m] for m in members]
        labels, traces = anneal(model, own, seeds, progress or (lambda: None))
        return model.layout.strips.unfold(labels), traces

    with full_precision():
        parts = in_batches(solve, order, batch.size)
    place = sorted(range(len(order)), key=order.__getitem__)
    maps = torch.cat([labels for labels, _ in parts])[place]
    solved = [trace for _, own in parts for trace in own]
    traces = tuple(solved[k] for k in place)
    energies = batch.image.new_tensor([trace.energy[-1] for trace in traces])
    return SrmResult(batch.shaped(maps), batch.shaped(energies), traces)


def energy(
    labels: Tensor,
    image: Tensor,
    statistics: ClassStatistics,
    *,
    pan: Tensor | None = None,
    settings: Settings = None,
    footprint: Footprint | None = None,
) -> Tensor:
    """The posterior energy of a map, or of each in a batch, a valid sub-pixel.

    ``labels`` holds classes from 1 on the fine grid; the rest is as for :func:`super_resolve`.
    """
    return _of_maps(Model.energy_of, labels, image, statistics, pan, settings, footprint)


def posterior(
    labels: Tensor,
    image: Tensor,
    statistics: ClassStatistics,
    *,
    pan: Tensor | None = None,
    settings: Settings = None,
    footprint: Footprint | None = None,
) -> Tensor:
    """Each class's posterior probability around a solved map, in the mean-field approximation.

    The arguments are those of :func:`energy`.

    Returns:
        ``(L, rows, cols)`` on the fine grid, or a batch of them; NaN for nodata.
    """
    return _of_maps(marginals, labels, image, statistics, pan, settings, footprint)


def _of_maps(
    measure: Callable[[Model, Tensor], Tensor],
    labels: Tensor,
    image: Tensor,
    statistics: ClassStatistics,
    pan: Tensor | None,
    settings: Settings,
    footprint: Footprint | None,
) -> Tensor:
    labels = torch.as_tensor(labels)
    seeds = [0] * len(labels) if labels.ndim == 3 else 0
    batch = _Batch(image, statistics, pan, settings, seeds, footprint, labels.shape[-2:])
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


class _Batch:
    """The checked arguments of one call, all given the same batch axis."""

    def __init__(
        self,
        image: Tensor,
        statistics: ClassStatistics,
        pan: Tensor | None,
        settings: Settings,
        seed: int | Sequence[int],
        footprint: Footprint | None,
        fine_shape: Sequence[int] | None = None,
    ) -> None:
        image = as_float(image)
        check_bands(image, statistics)
        settings = SrmSettings() if settings is None else settings
        lengths = {len(given) for given in (settings, seed) if isinstance(given, Sequence)}
        lengths |= set(image.shape[:-3])
        if pan is not None:
            if statistics.pan_mean is None:
                raise InputError("pan is given, but the class statistics have no pan_mean; "
                                 "estimate them with pan, or leave pan out.")  # fmt: skip
            pan = as_float(pan).to(image)
            if pan.ndim not in (2, 3):
                raise InputError(f"pan has shape {tuple(pan.shape)}; give (rows, columns).")
            lengths |= set(pan.shape[:-2])
        if len(lengths - {1}) > 1 or 0 in lengths:
            raise InputError(f"batch sizes {sorted(lengths)} do not match; give one size.")
        count = max(lengths, default=1)

        self.batched = bool(lengths)
        self.statistics = statistics
        self.image = image.expand(count, *image.shape[-3:])
        self.pan = None if pan is None else pan.expand(count, *pan.shape[-2:])
        self.settings = list(settings) if isinstance(settings, Sequence) else [settings]
        self.seeds = list(seed) if isinstance(seed, Sequence) else [seed]
        self.settings *= count // len(self.settings)
        self.seeds *= count // len(self.seeds)
        if len({(s.scale, s.window, s.solver) for s in self.settings}) > 1:
            raise InputError("scale, window or solver differ within a batch; solve them apart.")

        shapes = [tuple(s) for s in (fine_shape, None if pan is None else pan.shape[-2:]) if s]
        self.footprint = footprint or _footprint(image, self.settings[0].scale, shapes)
        if self.footprint.image_shape != image.shape[-2:] or set(shapes) - {self.footprint.shape}:
            raise InputError(
                f"an image of {self.footprint.image_shape} pixels needs a fine grid of "
                f"{self.footprint.shape}, but got {tuple(image.shape[-2:])} and {shapes}; "
                "correct the scale, or give a footprint."
            )
        sub_pixels = math.prod(self.footprint.shape)
        if sub_pixels > _MAX_SUB_PIXELS:
            raise InputError(f"{sub_pixels:,} sub-pixels are too many at once; solve by tiles.")
        budget = 4 * chunk_numbers(image.device)
        self.size = max(1, budget // (sub_pixels * len(statistics.names)))

    def model(self, members: Sequence[int]) -> Model:
        chosen = list(members)
        pan = None if self.pan is None else self.pan[chosen]
        settings = [self.settings[member] for member in chosen]
        return Model.build(self.image[chosen], pan, self.statistics, self.footprint, settings)

    def shaped(self, values: Tensor) -> Tensor:
        return values if self.batched else values[0]


def _footprint(image: Tensor, scale: float | None, shapes: list[tuple[int, ...]]) -> Footprint:
    if scale is None:
        scale = shapes[0][-1] / image.shape[-1] if shapes else DEFAULT_SCALE
    if not 1 <= scale <= MAX_SCALE:
        raise InputError(
            f"the fine grid has {scale:.3g} cells a pixel's side; use 1 to {MAX_SCALE}."
        )
    return Footprint.scaled(image.shape[-2:], scale)
