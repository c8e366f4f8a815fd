"""Many settings on one scene, solved as batches, of which only the scores are kept."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from treegpu.accuracy import ErrorMatrix
from treegpu.errors import ConvergenceError, InputError, given_or_default, suggest
from treegpu.ops.devices import chunks
from treegpu.settings.srm import SrmSettings
from treegpu.srm.batch import Batch
from treegpu.srm.footprint import Footprint
from treegpu.srm.statistics import ClassStatistics
from treegpu.srm.tuning import choose_weights

if TYPE_CHECKING:
    import pandas as pd

# The settings that leave the fine grid as it is.
SOLVER_KEYS = (
    "lam",
    "lam_pan",
    "window",
    "elongation",
    "solver",
    "t0",
    "t_upd",
    "tolerance",
    "max_sweeps",
)
MEASURES = ("kappa", "overall", "mean_per_class")


@dataclass(frozen=True)
class Trial:
    """What one job of a sweep gave. After a failure, ``error`` says why and the rest is empty."""

    settings: SrmSettings
    energy: float = math.nan
    sweeps: int | None = None
    accuracy: ErrorMatrix | None = None
    error: str = ""


def trials(
    image: Tensor,
    statistics: ClassStatistics,
    jobs: Sequence[tuple[SrmSettings, int]],
    *,
    pan: Tensor | None = None,
    footprint: Footprint | None = None,
    score: Callable[[Tensor], ErrorMatrix] | None = None,
) -> Iterator[tuple[int, Trial]]:
    """Solve pairs of settings and seed that share a grid. Yields each one's index and outcome."""
    first = Batch(image, statistics, pan, jobs[0][0], 0, footprint)
    if first.batched:
        raise InputError("a sweep takes one scene; drop the batch axis.")
    scene: dict[str, Any] = {"pan": pan, "footprint": first.footprint}
    chosen: dict[tuple[object, ...], tuple[float, float]] = {}

    def tuned(own: SrmSettings) -> SrmSettings:
        key = own.lam, own.lam_pan, own.window, own.elongation
        if key not in chosen:
            chosen[key] = choose_weights(image, statistics, settings=own, **scene).weights()
        return replace(own, lam=chosen[key][0], lam_pan=chosen[key][1])

    def solve(members: Sequence[int]) -> Iterator[tuple[int, Trial]]:
        settings, seeds = [tuned(jobs[m][0]) for m in members], [jobs[m][1] for m in members]
        try:
            maps, traces = Batch(image, statistics, pan, settings, seeds, first.footprint).solve()
        except ConvergenceError as error:
            if len(members) == 1:
                yield members[0], Trial(settings[0], error=str(error))
            else:
                yield from solve(members[: len(members) // 2])
                yield from solve(members[len(members) // 2 :])
            return
        for k, (member, trace) in enumerate(zip(members, traces, strict=True)):
            accuracy = score(maps[k]) if score else None
            yield member, Trial(settings[k], trace.energy[-1], len(trace.energy), accuracy)

    kinds = [(own.window, own.elongation, own.solver) for own, _ in jobs]
    for kind in dict.fromkeys(kinds):
        members = [member for member, own in enumerate(kinds) if own == kind]
        for part in chunks(len(members), first.size):
            yield from solve(members[part])


def sweep(
    image: Tensor,
    statistics: ClassStatistics,
    grid: Mapping[str, Sequence[Any]],
    *,
    pan: Tensor | None = None,
    settings: SrmSettings | None = None,
    reference: Tensor | None = None,
    footprint: Footprint | None = None,
) -> "pd.DataFrame":
    """Solve every combination in ``grid``, such as ``{"lam": [0.5, 0.8], "seed": [0, 1]}``.

    ``grid`` may vary ``seed`` and any setting but the fine grid's; ``settings`` gives the rest.
    ``reference`` holds the true classes on the fine grid, and 0 where they are unknown.

    Returns:
        A row a combination: its values, ``energy``, ``sweeps``, ``error`` and, with a reference,
        ``kappa``, ``overall`` and ``mean_per_class``. ``chosen_lam`` and ``chosen_lam_pan`` say
        what ``auto`` became. Compare energies only at equal weights and neighbourhoods.
    """
    import pandas as pd

    for key, values in grid.items():
        if key not in (*SOLVER_KEYS, "seed"):
            raise InputError(f"{key} cannot be swept; {suggest(key, (*SOLVER_KEYS, 'seed'))}")
        if not len(values):
            raise InputError(f"{key} has no values; give at least one.")
    rows = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    base = given_or_default(settings, SrmSettings)
    jobs = [
        (replace(base, **{k: v for k, v in row.items() if k != "seed"}), int(row.get("seed", 0)))
        for row in rows
    ]

    def score(labels: Tensor) -> ErrorMatrix:
        assert reference is not None
        return ErrorMatrix.of(labels, reference, statistics.names)

    scorer = None if reference is None else score
    for index, trial in trials(image, statistics, jobs, pan=pan, footprint=footprint, score=scorer):
        rows[index] |= {"energy": trial.energy, "sweeps": trial.sweeps}
        for key in ("lam", "lam_pan"):
            if any(getattr(own, key) == "auto" for own, _ in jobs):
                rows[index][f"chosen_{key}"] = getattr(trial.settings, key)
        if reference is not None:
            rows[index] |= {key: getattr(trial.accuracy, key, math.nan) for key in MEASURES}
        rows[index]["error"] = trial.error
    return pd.DataFrame(rows)
