"""Gradient descent on the town network's weights."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.stages import (
    Checkpoints,
    Schedule,
    has_bfloat16,
    train_in_stages,
)
from treegpu.detect.methods.learned.town.crops import Crops
from treegpu.detect.methods.learned.town.network import log_odds
from treegpu.ops.devices import Progress


class TownTrainer:
    """Muon for the inner kernels, where it learns faster than Adam, and Adam for the rest."""

    def __init__(self, start: Mapping[str, Tensor], crops: Crops, decay: float) -> None:
        self.crops, device = crops, crops.device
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
        self.narrow = has_bfloat16(device)

    def step(self, rate: float, generator: torch.Generator) -> Tensor:
        inputs, heat, weight = self.crops.batch(generator)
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
                stored = {k.split("/")[0]: v for k, v in state.items() if k.endswith(f"/{name}")}
                w.detach().copy_(stored.pop("weights"))
                optimiser.state[w] = {k: v if k == "step" else v.to(w) for k, v in stored.items()}


def train(
    start: Mapping[str, Tensor],
    crops: Crops,
    schedule: Schedule,
    checkpoints: Checkpoints | None = None,
    progress: Progress | None = None,
) -> tuple[dict[str, Tensor], list[float]]:
    """The weights after the last step, and each stage's mean cross-entropy."""
    trainer = TownTrainer(start, crops, schedule.decay)
    losses = train_in_stages(trainer, schedule, checkpoints, progress)
    return {name: weight.detach() for name, weight in trainer.weights.items()}, losses
