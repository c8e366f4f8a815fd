"""How a fit is to go, apart from the detector's settings."""

from dataclasses import dataclass

from treegpu.accuracy.matching import Criterion
from treegpu.detect.methods.learned.stages import Checkpoints
from treegpu.detect.methods.templates.rendering import Allometry
from treegpu.ops.devices import Progress


@dataclass(frozen=True)
class FitOptions:
    """The arguments of :func:`treegpu.detect.fit` that are handed on to a detector."""

    criterion: Criterion = "f"
    seed: int = 0
    allometry: Allometry | None = None
    progress: Progress | None = None
    checkpoints: Checkpoints | None = None
