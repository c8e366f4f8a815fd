"""Choosing a device, and computing safely on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from treegpu.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
# Is told how much of a work is done, and how much there is if that is known.
Progress = Callable[[int, int | None], object]


def choose_device(name: str) -> torch.device:
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not index.isdigit())):
        raise InputError(f"device={name} is not known; choose auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and not torch.cuda.is_available():
        raise InputError(
            f"device={name}, but torch {torch.__version__} finds no CUDA device; "
            "use device=cpu, or install a CUDA build of torch and an NVIDIA driver."
        )
    if index and int(index) >= torch.cuda.device_count():
        last = torch.cuda.device_count() - 1
        raise InputError(f"device={name} does not exist; choose cuda:0 to cuda:{last}.")
    return torch.device(name)


def device_for(asked: str, number: int, gpus: int) -> str:
    """Deal jobs or workers out over the GPUs in turn, unless the user named one."""
    return f"cuda:{number % gpus}" if gpus and asked in ("auto", "cuda") else asked


def chunk_numbers(device: torch.device) -> int:
    """How many numbers one op should take: what a CPU keeps in cache, or what fills a GPU."""
    return 2**20 if device.type == "cpu" else 2**26


def chunks(stop: int, size: int, start: int = 0) -> list[slice]:
    """Slices of at most ``size`` over a range. The lazy device has no ``split`` or ``unbind``."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty``. NumPy asks the system for large pages, which are far quicker to fill."""
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, like.new_empty(0).numpy().dtype))


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch TF32 and autocast off for the block, and put the caller's choices back afterwards."""
    backends: Any = torch.backends
    switches = [backends.cuda.matmul, backends.cudnn.conv]
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with ExitStack() as stack:
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = value


def in_batches(work: Callable[[Sequence[T]], R], items: Sequence[T], size: int) -> list[R]:
    """Apply ``work`` to runs of ``size`` items, halving the size when device memory runs out."""
    results, done = [], 0
    while done < len(items):
        batch = items[done : done + size]
        try:
            results.append(work(batch))
            done += len(batch)
        except torch.OutOfMemoryError:
            if len(batch) == 1:
                raise
            size = len(batch) // 2
    return results
