"""What a piece of work asks of its device: kernel launches, reads by the host, and bytes."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.measure import timed

# The host waits for these, as it needs a value or the size of the result.
_READS = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "bincount")
_PICKS = ("take", "gather", "index", "scatter", "embedding")


class Counter(TorchDispatchMode):
    """Counts each op that is no view or allocation as one launch."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.reads = self.bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.__name__
        inputs = [own for own in tree_leaves(args) if isinstance(own, torch.Tensor)]
        masked = name.startswith("index.") and any(own.dtype == torch.bool for own in inputs[1:])
        self.reads += masked or any(word in name for word in _READS)
        if not (func.is_view or "empty" in name or "_unsafe_view" in name):
            self.launches += 1
            outputs = [own for own in tree_leaves(result) if isinstance(own, torch.Tensor)]
            sizes = [min(v.nbytes, v.untyped_storage().nbytes()) for v in (*inputs, *outputs)]
            if any(word in name for word in _PICKS) and len(inputs) > 1:
                # Only the entries that the index names are touched.
                most = max(v.numel() for v in inputs[1:]) * 8
                sizes = [
                    min(own, most) if "scatter" in name or "put" in name or not k else own
                    for k, own in enumerate(sizes)
                ]
            self.bytes += sum(sizes)
        return result


def counted(work: Callable[[], object]) -> Counter:
    """Do the work once under a counter."""
    counter = Counter()

    def reading(method: Callable[..., Any]) -> Callable[..., Any]:
        def read(*args: Any, **kwargs: Any) -> Any:
            counter.reads += 1
            return method(*args, **kwargs)

        return read

    with ExitStack() as stack, counter:
        for name in ("tolist", "numpy"):
            stack.enter_context(
                mock.patch.object(torch.Tensor, name, reading(getattr(torch.Tensor, name)))
            )
        work()
    return counter


def bandwidth(device: torch.device) -> float:
    """Bytes a second, read and written, in adding to an array far larger than the caches."""
    source, target = torch.ones(2, 2**26, device=device)
    return 2 * source.nbytes / timed(lambda: torch.add(source, 1, out=target))[2]
