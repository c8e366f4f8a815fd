"""Training in stages that can be stored and resumed, for either network."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from treegpu.errors import ConvergenceError
from treegpu.ops.devices import Progress

STAGE_STEPS = 100


class Checkpoints(Protocol):
    """Keeps a training's latest state."""

    def load(self) -> dict[str, Tensor] | None: ...

    def save(self, state: dict[str, Tensor]) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """How many batches to learn from, and how fast.

    Attributes:
        steps: The number of batches.
        rate: The highest learning rate.
        seed: Fixes the batches.
        decay: The weight decay.
        warm_up_steps: The rate rises over so many steps.
        cooling: The rate falls to 0 over this last share of the steps.
    """

    steps: int
    rate: float
    seed: int = 0
    decay: float = 0.05
    warm_up_steps: int = 40
    cooling: float = 0.8

    def rate_at(self, step: int) -> float:
        """The learning rate of one step."""
        falling = (1 - step / self.steps) / self.cooling if self.cooling else 1
        return self.rate * min((step + 1) / self.warm_up_steps, 1, falling)


class Trainer(Protocol):
    """A network, its optimiser and its source of batches."""

    def step(self, rate: float, generator: torch.Generator) -> Tensor:
        """Learn from one batch, and return its loss."""

    def state(self) -> dict[str, Tensor]: ...

    def restore(self, state: Mapping[str, Tensor]) -> None: ...


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device computes in bfloat16 natively; emulating it is slower than float32."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


@contextmanager
def _repeatable() -> Iterator[None]:
    """Hold cuDNN to the algorithms whose gradients are the same every time."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    cudnn.deterministic, cudnn.benchmark = True, False
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before


def train_in_stages(
    trainer: Trainer,
    schedule: Schedule,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
) -> list[float]:
    """Take the schedule's steps, and return each stage's mean loss.

    Each stage has a seed of its own, so a resumed training ends as an unbroken one does.
    """
    losses: list[float] = []
    if checkpoints and (stored := checkpoints.load()):
        trainer.restore(stored)
        losses = stored["losses"].tolist()
    for first in range(len(losses) * STAGE_STEPS, schedule.steps, STAGE_STEPS):
        generator = torch.Generator().manual_seed((schedule.seed * 1_000_003 + first) % 2**63)
        step_losses = []
        for step in range(first, min(first + STAGE_STEPS, schedule.steps)):
            with torch.enable_grad(), _repeatable():
                step_losses.append(trainer.step(schedule.rate_at(step), generator))
            if progress:
                progress(step + 1, schedule.steps)
        mean_loss = torch.stack(step_losses).mean()
        if not mean_loss.isfinite():
            raise ConvergenceError("the training diverged; lower learned.rate.")
        losses.append(float(mean_loss))
        if checkpoints:
            checkpoints.save({**trainer.state(), "losses": torch.tensor(losses)})
    return losses
