"""Replaying a step of many small kernels as one CUDA graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from treegpu.errors import warn

# The first calls run as usual, which loads every kernel and shows that the step is repeated.
_WARM_CALLS = 3


def _capture(step: Callable[[], Tensor], device: torch.device) -> tuple[Any, Tensor]:
    """Record a step without running it; the tensor will hold each replay's result."""
    # torch's shared capture stream lies on whichever device was first, hence one of our own. The
    # outer stream's context brings the usual one back even if the capture ends in an error.
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    with (
        torch.cuda.device(device),
        torch.cuda.stream(torch.cuda.current_stream(device)),
        torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"),
    ):
        result = step()
    return graph, result


class Replay:
    """A step whose arguments keep their shapes, and whose other tensors keep their memory.

    On CUDA it is recorded after a few calls. Elsewhere, or if that fails, it is simply called.
    """

    def __init__(self, step: Callable[..., Tensor], device: torch.device) -> None:
        self.step, self.device, self.wanted, self.calls = step, device, device.type == "cuda", 0
        self._graph: tuple[Any, Tensor] | None = None
        self._arguments: list[Tensor] = []

    def __call__(self, *arguments: Tensor) -> Tensor:
        self.calls += 1
        if self.wanted and self.calls > _WARM_CALLS:
            self.wanted, self._arguments = False, [own.clone() for own in arguments]
            try:
                self._graph = _capture(lambda: self.step(*self._arguments), self.device)
            except RuntimeError as error:
                warn(f"no CUDA graph was recorded ({type(error).__name__}); the run goes on.")
        if self._graph is None:
            return self.step(*arguments)
        for held, own in zip(self._arguments, arguments, strict=True):
            held.copy_(own)
        self._graph[0].replay()
        return self._graph[1].clone()
