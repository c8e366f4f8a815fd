"""The default solver beside sequential annealing in C."""

from collections.abc import Iterator
from functools import partial

import torch

from benchmarks import shared
from benchmarks.measure import Race, race
from treegpu import srm


def races(device: torch.device) -> Iterator[Race]:
    """Both energies come from the baseline's own function."""
    baseline = shared.srm_baseline()
    problems = {
        "synthetic 1024²": baseline.synthetic()[0],
        "Rotterdam 600²": shared.rotterdam_problem(),
    }
    for name, problem in problems.items():
        solve = partial(srm.super_resolve, **shared.as_arguments(problem, device))
        labels, theirs = baseline.anneal(problem)
        ours, target = (
            baseline.energy(problem, m) for m in (solve().labels.cpu().numpy() - 1, labels)
        )
        work = f"Super-resolution, {name}, to {ours:.4f}" + " (NOT REACHED)" * (ours > target)
        yield race(work, f"Annealing in C, to {target:.4f}", theirs, solve)
