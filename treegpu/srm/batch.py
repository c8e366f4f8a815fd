"""The arguments of one call, checked and solved along one batch axis."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from treegpu.errors import InputError, checked
from treegpu.ops.arrays import Array, as_float
from treegpu.ops.devices import chunk_numbers, full_precision, in_batches
from treegpu.settings.srm import DEFAULT_SCALE, MAX_SCALE, SrmSettings
from treegpu.srm.annealing import Schedule, Trace, anneal
from treegpu.srm.footprint import Footprint
from treegpu.srm.model import Model
from treegpu.srm.spectra import check_bands
from treegpu.srm.statistics import ClassStatistics

# The sampler indexes its padded maps in int32.
_MAX_SUB_PIXELS = 2**30

Settings = SrmSettings | Sequence[SrmSettings] | None


class Batch:
    """The checked arguments of one call, all given the same batch axis."""

    def __init__(
        self,
        image: Array,
        statistics: ClassStatistics,
        pan: Array | None,
        settings: Settings,
        seed: int | Sequence[int],
        footprint: Footprint | None,
        fine_shape: Sequence[int] | None = None,
    ) -> None:
        image = as_float(image)
        check_bands(image, statistics)
        if len(statistics.names) < 2:
            raise InputError("there is one class only; sample more, or add background classes.")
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
        self.settings = [checked(own, SrmSettings, "settings") for own in self.settings]
        self.seeds = list(seed) if isinstance(seed, Sequence) else [seed]
        self.settings *= count // len(self.settings)
        self.seeds *= count // len(self.seeds)
        if (
            len(
                {(s.scale, s.rotation_deg, s.window, s.elongation, s.solver) for s in self.settings}
            )
            > 1
        ):
            raise InputError("grids, windows or solvers differ within a batch; solve them apart.")

        shapes = [tuple(s) for s in (fine_shape, None if pan is None else pan.shape[-2:]) if s]
        self.footprint = footprint or _footprint(image, self.settings[0], shapes)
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

    def solve(
        self, tick: Callable[[], object] | None = None, *, traced: bool = False
    ) -> tuple[Tensor, tuple[Trace, ...]]:
        """``(B, rows, cols)`` maps and their traces, as many at a time as suits the device."""
        passes = [len(Schedule.of(own).mean_field) for own in self.settings]
        order = sorted(range(len(passes)), key=lambda member: -passes[member])

        def work(members: Sequence[int]) -> tuple[Tensor, list[Trace]]:
            model = self.model(members)
            seeds = torch.tensor([self.seeds[m] for m in members], device=self.image.device)
            own = [self.settings[m] for m in members]
            labels, traces = anneal(model, own, seeds, tick or (lambda: None), traced=traced)
            return model.layout.strips.unfold(labels), traces

        with full_precision():
            parts = in_batches(work, order, self.size)
        place = sorted(range(len(order)), key=order.__getitem__)
        traces = [trace for _, own in parts for trace in own]
        return torch.cat([labels for labels, _ in parts])[place], tuple(traces[k] for k in place)

    def shaped(self, values: Tensor) -> Tensor:
        return values if self.batched else values[0]


def _footprint(image: Tensor, settings: SrmSettings, shapes: list[tuple[int, ...]]) -> Footprint:
    scale = settings.scale
    if scale is None:
        implied = shapes and not settings.rotation_deg
        scale = shapes[0][-1] / image.shape[-1] if implied else DEFAULT_SCALE
    if not 1 <= scale <= MAX_SCALE:
        raise InputError(
            f"the fine grid has {scale:.3g} cells a pixel's side; use 1 to {MAX_SCALE}."
        )
    return Footprint.scaled(image.shape[-2:], scale, settings.rotation_deg)
