"""How unlike the training imagery an image is.

The measure is the Mahalanobis distance (Lee et al. 2018) of the mean features of the network's
first stage. That stage does not learn, so the measure holds after fine-tuning too.
"""

import torch
from torch import Tensor
from torch.nn import functional

from treegpu.detect.methods.learned.general.network import CELL_PX, CrownNet
from treegpu.detect.methods.learned.general.weights import (
    NOVELTY_MEAN,
    NOVELTY_WHITENING,
    GeneralNetwork,
)

# Added to every variance as a share of their mean, so that no idle direction decides.
_SHRINKAGE = 0.01


@torch.no_grad()
def appearance(module: CrownNet, inputs: Tensor) -> Tensor:
    """``(B, 64)``: the roots of each normalised image's mean features, off its nodata."""
    valid = functional.avg_pool2d((inputs != 0).any(1, keepdim=True).float(), CELL_PX)
    sums = (module.fine_features(inputs) * valid).sum((2, 3))
    return (sums / valid.sum((2, 3)).clamp(min=1)).sqrt()


def describe_training(appearances: Tensor) -> dict[str, Tensor]:
    """The weights that :func:`novelty` needs, from the ``(N, 64)`` appearances of many crops."""
    variances, axes = torch.linalg.eigh(appearances.double().T.cov())
    whitening = axes / (variances + _SHRINKAGE * variances.mean()).sqrt()
    return {NOVELTY_MEAN: appearances.mean(0), NOVELTY_WHITENING: whitening.float()}


def novelty(network: GeneralNetwork, inputs: Tensor) -> Tensor:
    """``(B,)`` on the host: the distance of normalised images from the training imagery."""
    appearances = appearance(network.module(inputs.device), inputs).cpu()
    centred = appearances - network.weights[NOVELTY_MEAN]
    return (centred @ network.weights[NOVELTY_WHITENING]).norm(dim=1)
