"""Fusing a step with ``torch.compile``, once a process has given it enough work to repay that.

``TREEGPU_COMPILE=1`` fuses from the first call, and ``TREEGPU_COMPILE=0`` never. torch keeps the
compiled code on disk, so that a later process only loads it.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from treegpu.errors import warn


class Fused:
    """A function of tensors that leaves its arguments as they are."""

    def __init__(self, step: Callable[..., Tensor], pays_after: float) -> None:
        functools.update_wrapper(self, step)
        self.step, self.pays_after, self.work = step, pays_after, 0
        self.compiled: Callable[..., Tensor] | None = None

    def __call__(self, first: Tensor, *rest: Any) -> Tensor:
        asked = os.environ.get("TREEGPU_COMPILE", "auto")
        self.work += first.numel()
        due = asked == "1" or (asked != "0" and self.work >= self.pays_after)
        if not due or first.device.type not in ("cpu", "cuda"):
            return self.step(first, *rest)
        if self.compiled is not self.step:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    self.compiled = self.compiled or torch.compile(self.step)
                    return self.compiled(first, *rest)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Whatever stops the compiler, the eager step will do.
                self.compiled = self.step
                warn(f"torch.compile failed ({type(error).__name__}), so the run goes on unfused.")
        return self.step(first, *rest)


def fused(pays_after: float) -> Callable[[Callable[..., Tensor]], Fused]:
    """Fuse a step after its first arguments have held that many numbers in all."""
    return lambda step: Fused(step, pays_after)
