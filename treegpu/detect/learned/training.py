"""Gradient descent on the network's weights, in stages that can be stored and resumed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.learned.crops import Crops
from treegpu.detect.learned.network import log_odds
from treegpu.errors import ConvergenceError
from treegpu.ops.devices import Progress

STAGE_STEPS = 100
_WARM_UP_STEPS = 40


class Checkpoints(Protocol):
    """Keeps a training's latest state."""

    def load(self) -> dict[str, Tensor] | None: ...

    def save(self, state: dict[str, Tensor]) -> None: ...


@dataclass(frozen=True)
class Schedule:
    """How many batches to learn from, and the learning rate, which falls to 0 on the way."""

    steps: int
    rate: float
    seed: int = 0
    decay: float = 0.05

    def rate_at(self, step: int) -> float:
        return self.rate * min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / self.steps) / 0.8)


def _has_bfloat16(device: torch.device) -> bool:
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


class _Descent:
    """Muon for the inner kernels, where it learns faster than Adam, and Adam for the rest."""

    def __init__(self, start: Mapping[str, Tensor], device: torch.device, decay: float) -> None:
        self.weights = {
            name: start[name].to(device, torch.float32, copy=True).requires_grad_()
            for name in sorted(start)
        }
        inner = {name for name in start if name.endswith("weight")} - {"stem.weight", "head.weight"}
        self.optimisers = (
            torch.optim.Muon(
                [(n, w) for n, w in self.weights.items() if n in inner],
                weight_decay=decay,
                momentum=0.9,
                adjust_lr_fn="match_rms_adamw",
            ),
            torch.optim.Adam(
                [(n, w) for n, w in self.weights.items() if n not in inner], betas=(0.9, 0.99)
            ),
        )
        self.narrow = _has_bfloat16(device)

    def step(self, inputs: Tensor, heat: Tensor, weight: Tensor, rate: float) -> Tensor:
        kind = torch.bfloat16 if self.narrow else torch.float32
        odds = log_odds({name: w.to(kind) for name, w in self.weights.items()}, inputs.to(kind))
        loss = functional.binary_cross_entropy_with_logits(odds.float(), heat, weight)
        torch.autograd.backward(loss)
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
            optimiser.zero_grad()
        return loss.detach()

    def state(self) -> dict[str, Tensor]:
        found = {f"weights/{name}": w.detach() for name, w in self.weights.items()}
        for optimiser in self.optimisers:
            for name, w in self.weights.items():
                found |= {f"{key}/{name}": v for key, v in optimiser.state.get(w, {}).items()}
        return found

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for optimiser in self.optimisers:
            for name in optimiser.param_groups[0]["param_names"]:
                w = self.weights[name]
                own = {k.split("/")[0]: v for k, v in state.items() if k.endswith(f"/{name}")}
                w.detach().copy_(own.pop("weights"))
                optimiser.state[w] = {k: v if k == "step" else v.to(w) for k, v in own.items()}


def train(
    start: Mapping[str, Tensor],
    crops: Crops,
    schedule: Schedule,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
) -> tuple[dict[str, Tensor], list[float]]:
    """The weights after the last step, and each stage's mean cross-entropy.

    A resumed training ends as an unbroken one does.
    """
    descent, losses = _Descent(start, crops.device, schedule.decay), []
    if checkpoints and (stored := checkpoints.load()):
        descent.restore(stored)
        losses = stored["losses"].tolist()
    for first in range(len(losses) * STAGE_STEPS, schedule.steps, STAGE_STEPS):
        generator = torch.Generator().manual_seed((schedule.seed * 1_000_003 + first) % 2**63)
        steps = range(first, min(first + STAGE_STEPS, schedule.steps))
        total = torch.zeros((), device=crops.device)
        for step in steps:
            with torch.enable_grad(), _repeatable():
                total += descent.step(*crops.batch(generator), schedule.rate_at(step))
            if progress:
                progress(step + 1, schedule.steps)
        if not total.isfinite():
            raise ConvergenceError("the training diverged; lower learned.rate.")
        losses.append(float(total) / len(steps))
        if checkpoints:
            checkpoints.save({**descent.state(), "losses": torch.tensor(losses)})
    return {name: w.detach() for name, w in descent.weights.items()}, losses
