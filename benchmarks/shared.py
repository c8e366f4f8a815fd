"""The folder of real data and baselines, which is not part of the project."""

import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from treegpu.config.commands import Srm
from treegpu.jobs.srm_inputs import read_inputs
from treegpu.srm import ClassStatistics, SrmSettings

ROOT = Path(os.environ.get("TREEGPU_SHARED", Path(__file__).parents[2] / "shared")).resolve()


def require() -> None:
    """End a benchmark, saying why, where the folder is absent."""
    if not ROOT.is_dir():
        print(f"Skipped: {ROOT} is absent; set TREEGPU_SHARED to the data and baselines.")
        sys.exit(0)


@cache
def srm_baseline() -> ModuleType:
    """The sequential solver and the energy oracle."""
    spec = importlib.util.spec_from_file_location(
        "srm_baseline", ROOT / "baselines/srm_baseline.py"
    )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(Path(spec.origin).read_text(), spec.origin, "exec"), vars(module))  # No bytecode.
    return module


def as_arguments(problem: Any, device: torch.device | str = "cpu") -> dict[str, Any]:
    """A baseline problem as the arguments of ``super_resolve``."""
    names = [str(k) for k in range(len(problem.mean))]
    cov = problem.cov / problem.scale**2
    return {
        "image": torch.tensor(problem.ms, dtype=torch.float32, device=device),
        "pan": torch.tensor(problem.pan, dtype=torch.float32, device=device),
        "statistics": ClassStatistics(names, problem.mean, cov, problem.pan_mean, problem.pan_var),
        "settings": SrmSettings(lam=problem.lam, lam_pan=problem.lam_pan, window=problem.window),
    }


def rotterdam_problem() -> Any:
    """The Rotterdam scene as a baseline problem, with the statistics that ``srm`` estimates."""
    folder = ROOT / "data/rotterdam"
    names = {"image": "ms.tif", "pan": "pan.tif", "training": "training.geojson"}
    config = Srm(**{key: str(folder / name) for key, name in names.items()})
    inputs = read_inputs(config)
    part = inputs.scene.part(inputs.scene.raster.grid.whole)
    own = inputs.statistics
    arrays = part.image, part.pan, own.mean, 16 * own.cov, own.pan_mean, own.pan_var
    return srm_baseline().Problem(*(values.double().numpy() for values in arrays))
