"""``treegpu srm --batch``: a sweep's table alone, with each scene read once."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from treegpu.accuracy import ErrorMatrix
from treegpu.accuracy.sweeps import Row
from treegpu.config.commands import Srm
from treegpu.config.sweeps import Sweep
from treegpu.errors import InputError, TreegpuError
from treegpu.jobs.run import check_memory
from treegpu.jobs.srm_inputs import Inputs, read_inputs
from treegpu.jobs.srm_scene import Part
from treegpu.jobs.srm_tiles import Solving
from treegpu.jobs.sweep_table import row_of
from treegpu.ops.devices import choose_device
from treegpu.srm import SrmSettings
from treegpu.srm.sweeps import trials


def run_as_batch(sweep: Sweep, tick: Callable[[], object]) -> dict[int, Row]:
    """The rows of the valid jobs, by job number."""
    if sweep.kind is not Srm:
        raise InputError(f"--batch is for srm only; sweep {sweep.kind.name} with -m.")
    for key in sweep.jobs[0].swept:
        if key.startswith("crowns."):
            raise InputError(
                f"--batch draws no crowns, so {key} would do nothing; sweep it with -m."
            )
    configs = {k: job.config for k, job in enumerate(sweep.jobs) if isinstance(job.config, Srm)}
    scenes: dict[str, list[int]] = {}
    for number, config in configs.items():
        grid = SrmSettings(scale=config.srm.scale, rotation_deg=config.srm.rotation_deg)
        # Clustered background classes depend on the seed, and reading tells whether there are any.
        scenes.setdefault(repr(replace(config, srm=grid, seed=0)), []).append(number)

    rows: dict[int, Row] = {}
    for pending in scenes.values():
        while pending:
            first, members = configs[pending[0]], pending
            try:
                inputs = read_inputs(first)
                part, score = _whole(inputs, first)
                if inputs.clustered:
                    members = [k for k in pending if configs[k].seed == first.seed]
                for index, trial in trials(
                    part.image,
                    inputs.statistics,
                    [(configs[k].srm, configs[k].seed) for k in members],
                    pan=part.pan,
                    footprint=part.footprint,
                    score=score,
                ):
                    lam, lam_pan = trial.settings.weights()
                    summary = {
                        "lam": lam,
                        "lam_pan": 0.0 if part.pan is None else lam_pan,
                        "energy": trial.energy,
                        "sweeps": trial.sweeps,
                        "accuracy": trial.accuracy.to_dict() if trial.accuracy else {},
                    }
                    rows[members[index]] = (
                        {"error": trial.error} if trial.error else row_of(summary)
                    )
                    tick()
            except TreegpuError as error:
                rows |= {k: {"error": str(error)} for k in members}
            pending = [k for k in pending if k not in members]
    return rows


def _whole(inputs: Inputs, config: Srm) -> tuple[Part, Callable[[Tensor], ErrorMatrix] | None]:
    """The scene in one piece on the device, and a function that scores its maps."""
    scene, reference = inputs.scene, inputs.reference
    each = Solving(scene, inputs.statistics, config.srm, 0).needs.bytes_a_pixel
    check_memory(each * math.prod(scene.fine.shape), "--batch on this scene", "crop it, or use -m")
    part = scene.part(scene.raster.grid.whole).to(choose_device(config.device))
    if reference is None:
        return part, None
    truth = reference.truth.on(scene.fine.window(part.window))
    return part, lambda labels: reference.matrix(reference.table(labels, truth))
