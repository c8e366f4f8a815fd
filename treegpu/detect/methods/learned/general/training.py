"""Gradient descent on the crown network."""

import copy
from collections.abc import Mapping
from contextlib import nullcontext

import torch
from torch import Tensor

from treegpu.detect.methods.learned.general.crops import CropSampler
from treegpu.detect.methods.learned.general.network import CrownNet
from treegpu.detect.methods.learned.general.targets import crown_loss
from treegpu.detect.methods.learned.stages import has_bfloat16

_MOMENTUM = 0.9
# Adam's rate for biases, gains and the head, as a share of the kernels' relative rate.
_ADAM_SHARE = 0.1
# The ResNet learns more slowly than the pyramid, to keep what it knows from ImageNet.
_BACKBONE_SHARE = 0.45
_LARGEST_GRADIENT = 5.0
# The quintic of Jordan et al. 2024, five rounds of which bring singular values near to 1.
_QUINTIC = (3.4445, -4.775, 2.0315)


def orthogonalize(matrix: Tensor) -> Tensor:
    """A matrix with the same singular vectors, and singular values near 1: Muon's update.

    ``torch.optim.Muon`` does this in bfloat16, which most CPUs only emulate. Here the rounds run
    on the small Gram matrix, which is cheap enough in float32.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    linear, cubic, quintic = _QUINTIC
    gram = matrix @ matrix.T
    product = identity = torch.eye(len(gram), device=gram.device)
    for round_index in range(5):
        factor = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic) + linear * identity
        product = factor @ product if round_index else factor
        if round_index < 4:
            gram = factor @ gram @ factor
    return product @ matrix


class CrownTrainer:
    """Muon for the inner kernels and Adam for the rest, with a running average of the weights.

    The rate is each step's size relative to its kernel's, so it means the same for weights with
    batch normalisation and with that folded in. Kernels keep their norms, in place of a decay.

    Attributes:
        average: The network with its weights averaged over about ``average_steps``.
    """

    def __init__(
        self, network: CrownNet, sampler: CropSampler, device: torch.device, average_steps: int
    ) -> None:
        self.sampler, self.device, self.average_steps = sampler, device, average_steps
        self.network = copy.deepcopy(network).to(device).train()
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(self.network).eval()
        learning = {
            name: parameter
            for name, parameter in self.network.named_parameters()
            if parameter.requires_grad
        }
        self._kernels = {
            name: parameter
            for name, parameter in learning.items()
            if parameter.ndim == 4 and not name.startswith("head")
        }
        self._others = {name: learning[name] for name in learning if name not in self._kernels}
        self._momenta = {name: torch.zeros_like(kernel) for name, kernel in self._kernels.items()}
        self._adam = torch.optim.Adam(self._others.values(), betas=(0.9, 0.99))
        self._narrow = has_bfloat16(device)

    def step(self, rate: float, generator: torch.Generator) -> Tensor:
        """Learn from one batch, and return its loss."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
            inputs, targets = self.sampler.batch()
        with torch.autocast(self.device.type, torch.bfloat16) if self._narrow else nullcontext():
            maps = self.network(inputs.to(self.device))
        loss = crown_loss(maps.float(), targets.to(self.device))
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), _LARGEST_GRADIENT)
        self._adam.param_groups[0]["lr"] = _ADAM_SHARE * rate
        self._adam.step()
        self._step_kernels(rate)
        self.network.zero_grad()
        current = self.network.state_dict()
        for name, averaged in self.average.state_dict().items():
            if averaged.is_floating_point():
                averaged.lerp_(current[name], 1 / self.average_steps)
        return loss.detach()

    @torch.no_grad()
    def _step_kernels(self, rate: float) -> None:
        for name, kernel in self._kernels.items():
            assert kernel.grad is not None
            momentum = self._momenta[name].lerp_(kernel.grad, 1 - _MOMENTUM)
            ahead = kernel.grad.lerp(momentum, _MOMENTUM).permute(0, 2, 3, 1)
            update = orthogonalize(ahead.flatten(1)).reshape(ahead.shape).permute(0, 3, 1, 2)
            norm, share = kernel.norm(), _BACKBONE_SHARE if name.startswith("stage") else 1
            kernel.sub_(update * (share * rate * norm / (update.norm() + 1e-12)))
            kernel.mul_(norm / kernel.norm())

    def _tensors(self) -> dict[str, Tensor]:
        """All that changes in place, by name."""
        groups = {
            "weights": self.network.state_dict(),
            "average": self.average.state_dict(),
            "momentum": self._momenta,
        }
        return {
            f"{group}/{name}": values
            for group, members in groups.items()
            for name, values in members.items()
        }

    def state(self) -> dict[str, Tensor]:
        """All that a resumed training needs."""
        state = self._tensors()
        for name, parameter in self._others.items():
            state |= {f"{key}/{name}": value for key, value in self._adam.state[parameter].items()}
        return {name: values.contiguous() for name, values in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a :meth:`state`."""
        for name, values in self._tensors().items():
            values.copy_(state[name])
        for name, parameter in self._others.items():
            self._adam.state[parameter] = {
                "step": state[f"step/{name}"].clone(),
                "exp_avg": torch.zeros_like(parameter).copy_(state[f"exp_avg/{name}"]),
                "exp_avg_sq": torch.zeros_like(parameter).copy_(state[f"exp_avg_sq/{name}"]),
            }
