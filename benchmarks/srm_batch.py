"""Thirty settings on a small scene: as one batch, and one after another in one process."""

import tempfile
from pathlib import Path

import torch

from benchmarks.measure import print_table, timed
from treegpu import srm, synthetic
from treegpu.config.commands import Srm
from treegpu.config.sweeps import plan
from treegpu.jobs.demo import write_scene
from treegpu.jobs.sweep import run_sweep
from treegpu.ops.devices import choose_device

GRID = {"lam": [0.5, 0.6, 0.7, 0.8, 0.9], "lam_pan": [0.02, 0.05, 0.2], "t_upd": [0.85, 0.9]}


def solver(side: int, scale: int) -> tuple[float, float]:
    scene = synthetic.draw_scene((96, 96), scale=scale)
    statistics = srm.estimate_statistics(*scene.samples())
    device = choose_device("auto")
    image = torch.tensor(scene.image[:, :side, :side], device=device)
    pan = torch.tensor(scene.pan[: side * scale, : side * scale], device=device)

    def singly() -> list[srm.SrmResult]:
        return [
            srm.super_resolve(
                image, statistics, pan=pan, settings=srm.SrmSettings(lam=a, lam_pan=b, t_upd=c)
            )
            for a in GRID["lam"]
            for b in GRID["lam_pan"]
            for c in GRID["t_upd"]
        ]

    return timed(singly)[2], timed(lambda: srm.sweep(image, statistics, GRID, pan=pan))[2]


def command() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        files = write_scene(Path(folder, "scene"), synthetic.draw_scene((64, 64)))
        words = [f"{key}={path}" for key, path in files.items()] + [
            f"out={folder}/out",
            "overwrite=true",
        ]
        words += [f"srm.{k}={','.join(map(str, v))}" for k, v in GRID.items()]
        batch = timed(lambda: run_sweep(plan(Srm, words), batch=True, quiet=True), 1)[2]
        return timed(lambda: run_sweep(plan(Srm, words), batch=False, quiet=True), 0)[2], batch


def main() -> None:
    cases = {
        "Solver alone, 64² pixels at scale 4": lambda: solver(64, 4),
        "Solver alone, 64² pixels at scale 2": lambda: solver(64, 2),
        "Solver alone, 64² sub-pixels at scale 4": lambda: solver(16, 4),
        "`-m` against `--batch`, 64² pixels at scale 4": command,
    }
    timings = ((name, *case()) for name, case in cases.items())
    print_table(
        ["Work", "30 runs, s", "One batch, s", "Times as fast"],
        (
            [name, f"{singly:.2f}", f"{batch:.2f}", f"{singly / batch:.1f}"]
            for name, singly, batch in timings
        ),
    )


if __name__ == "__main__":
    main()
