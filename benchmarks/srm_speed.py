"""The default solver beside sequential annealing in C, and its peak memory. Takes two minutes."""

import multiprocessing
import warnings
from typing import Any

import torch

from benchmarks import shared
from benchmarks.measure import peak_bytes, print_table, timed
from treegpu import TreegpuWarning, srm
from treegpu.ops.devices import choose_device


def race(name: str, problem: Any) -> list[str]:
    """Both energies come from the baseline's own function."""
    baseline = shared.srm_baseline()
    arguments = shared.as_arguments(problem, choose_device("auto"))
    result, first, seconds = timed(lambda: srm.super_resolve(**arguments), 7)
    labels, theirs = baseline.anneal(problem)
    ours, target = (baseline.energy(problem, m) for m in (result.labels.cpu().numpy() - 1, labels))
    ratio = (
        f"{theirs / seconds:.0f} ({theirs / first:.0f})" if ours <= target else "energy not reached"
    )
    return [name, f"{target:.4f}", f"{ours:.4f}", f"{theirs:.1f}", f"{seconds:.2f}", ratio]


def solver_bytes(problem: Any) -> int:
    """The rise in a fresh process's peak memory during one solution on the CPU."""
    arguments = shared.as_arguments(problem)
    before = peak_bytes()
    srm.super_resolve(**arguments)
    return peak_bytes() - before


def main() -> None:
    shared.require()
    warnings.simplefilter("ignore", TreegpuWarning)
    # Started now, as a child inherits its parent's peak.
    with multiprocessing.get_context("spawn").Pool(1, shared.srm_baseline) as pool:
        problems = {
            "Synthetic, 1024²": shared.srm_baseline().synthetic()[0],
            "Rotterdam, 600²": shared.rotterdam_problem(),
        }
        drawn = problems["Synthetic, 1024²"]
        used = pool.apply(solver_bytes, (drawn,))
    print(f"{choose_device('auto')}, {torch.get_num_threads()} threads, eager mode\n")
    print_table(
        [
            "Problem",
            "Baseline's energy",
            "Our energy",
            "Baseline, s",
            "Ours, s",
            "Times as fast (first call)",
        ],
        (race(name, problem) for name, problem in problems.items()),
    )
    print(f"Peak memory: {used / drawn.pan.size / 1e3:.2f} GB a million sub-pixels, five classes")


if __name__ == "__main__":
    main()
