"""The two solvers' cooling schedules and stopping rule."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from treegpu.errors import ConvergenceError
from treegpu.settings.srm import SrmSettings
from treegpu.srm.gibbs import Chain
from treegpu.srm.meanfield import MeanField
from treegpu.srm.model import Model

# Temperatures of the fast solver, in units of lam. The prior orders the map near 0.25.
_FAST_START = 0.22
_FAST_END = 0.075
_FAST_COOLING = 0.88
_LEAST_UNIT = 0.1
_ANCHOR = 3.0
# A Gibbs sweep is far noisier than a mean-field pass at the same temperature.
_FINISH_DROP = 0.2
# The finish skips a sub-pixel whose class leads by this many lam plus this many temperatures.
_LEAD_LAM = 0.06
_LEAD_TEMPERATURES = 5
_SWEEPS_A_CHECK = 3


@dataclass(frozen=True)
class Schedule:
    """Mean-field temperatures, then Gibbs sweep ``k`` at ``t0 * t_upd ** k``."""

    mean_field: tuple[float, ...]
    t0: float
    t_upd: float

    @classmethod
    def of(cls, settings: SrmSettings) -> "Schedule":
        t0, t_upd = settings.t0, settings.t_upd
        if settings.solver == "gibbs":
            return cls((), 1.0 if t0 is None else t0, 0.95 if t_upd is None else t_upd)
        unit = max(settings.weights()[0], _LEAST_UNIT)
        t0 = _FAST_START * unit if t0 is None else t0
        t_upd = _FAST_COOLING if t_upd is None else t_upd
        passes: list[float] = []
        while t0 >= _FAST_END * unit:
            if len(passes) == settings.max_sweeps:
                raise _not_converged(settings)
            passes.append(t0)
            t0 *= t_upd
        return cls(tuple(passes), t0 * _FINISH_DROP, t_upd / 2)


def expected_sweeps(settings: SrmSettings) -> int:
    """Roughly how many sweeps a solution will take, for a progress bar."""
    schedule = Schedule.of(settings)
    frozen = 0.005 if settings.solver == "fast" else 0.001
    cooling = schedule.t0 > frozen and schedule.t_upd > 0
    sweeps = math.log(frozen / schedule.t0, schedule.t_upd) if cooling else 0
    return len(schedule.mean_field) + math.ceil(sweeps) + 2 * _SWEEPS_A_CHECK


@dataclass(frozen=True)
class Trace:
    """The course of one solution. The first ``mean_field_passes`` energies are of soft maps."""

    mean_field_passes: int
    temperature: list[float] = field(default_factory=list)
    energy: list[float] = field(default_factory=list)


def anneal(
    model: Model,
    settings: Sequence[SrmSettings],
    seeds: Tensor,
    tick: Callable[[], object],
    *,
    traced: bool,
) -> tuple[Tensor, list[Trace]]:
    """Minimise each problem's energy. Those with the most mean-field passes must come first.

    Unless ``traced``, the energies of the mean-field passes are not computed, and are NaN.
    """
    schedules = [Schedule.of(s) for s in settings]
    traces = [
        Trace(len(s.mean_field), list(s.mean_field), [math.nan] * len(s.mean_field))
        for s in schedules
    ]
    chain = Chain(
        model, _mean_field_start(model, schedules, traces if traced else None, tick), seeds
    )
    _sample(chain, settings, schedules, traces, tick)
    return chain.labels, traces


def _mean_field_start(
    model: Model,
    schedules: Sequence[Schedule],
    traces: list[Trace] | None,
    tick: Callable[[], object],
) -> Tensor:
    labels = model.most_likely()
    passes = [len(s.mean_field) for s in schedules]
    if not passes[0]:
        return labels
    temperatures = model.lam.new_tensor(
        [s.mean_field + (1.0,) * (passes[0] - len(s.mean_field)) for s in schedules]
    )
    # Too hot to order, a mean field forgets the image's pure pixels and cools into a poor mixture
    # of other classes. So they hold it, the more firmly the hotter it is.
    anchors = _ANCHOR * (1 - _FAST_START * model.lam.clamp(min=_LEAST_UNIT) / temperatures).clamp(
        min=0
    )
    energies = torch.zeros_like(temperatures)
    count = sum(n > 0 for n in passes)
    model = model.first(count)
    soft = model.layout.spread((-model.pure_energy).softmax(0) * model.valid_pixels)
    state = MeanField(model, soft, temperatures[:count, :1])
    for step in range(passes[0]):
        state.advance(temperatures[:count, step, None], anchors[:count, step, None])
        if traces:
            energies[:count, step] = state.energy()
        going_on = sum(n > step + 1 for n in passes)
        if going_on < count:
            best = state.soft[:, going_on:].max(0).indices + 1
            labels[going_on:count] = best.to(torch.uint8) * (model.valid[going_on:count] > 0)
            state.keep_first(going_on)
            count = going_on
        tick()
    for trace, row in zip(traces or (), energies.tolist(), strict=False):
        trace.energy[:] = row[: trace.mean_field_passes]
    return labels


def _sample(
    chain: Chain,
    settings: Sequence[SrmSettings],
    schedules: Sequence[Schedule],
    traces: list[Trace],
    tick: Callable[[], object],
) -> None:
    """Sweep until every problem is frozen, reading from the device once in several sweeps."""
    model = chain.model
    valid, sites = model.valid > 0, model.sites
    running = [True] * len(settings)
    sweep, done = None, 0
    while any(running):
        numbers = range(done, done + _SWEEPS_A_CHECK)
        planned = [[s.t0 * s.t_upd**number for number in numbers] for s in schedules]
        temperatures = model.lam.new_tensor(planned)
        chosen = valid & valid.new_tensor(running)[:, None]
        if settings[0].solver == "fast":
            before, lead = chain.survey()
            margin = _LEAD_LAM * model.lam + _LEAD_TEMPERATURES * temperatures[:, :1]
            sweep = chain.sweeps(chain.tour(chosen & (lead < margin)))
        else:
            before, sweep = model.energy_of(chain.labels), sweep or chain.sweeps(chain.tour(chosen))
        changes = []
        for column, number in enumerate(numbers):
            totals = sweep(temperatures[:, column], torch.full((), number, device=valid.device))
            changes.append(totals[0] / sites)
            tick()
        energies = (before[:, None] + torch.stack(changes, 1).cumsum(1)).tolist()
        done += _SWEEPS_A_CHECK

        for member, moving in enumerate((totals[1] / sites).tolist()):
            if running[member]:
                traces[member].temperature.extend(planned[member])
                traces[member].energy.extend(energies[member])
                if moving < settings[member].tolerance:
                    running[member], sweep = False, None
                elif len(traces[member].energy) >= settings[member].max_sweeps:
                    raise _not_converged(settings[member])


def _not_converged(settings: SrmSettings) -> ConvergenceError:
    return ConvergenceError(
        f"the map is still changing after srm.max_sweeps={settings.max_sweeps}; "
        "raise that, or cool faster with a lower srm.t0 or srm.t_upd."
    )
