"""Taking a caller's arrays as tensors: values, class numbers and masks."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from treegpu.errors import InputError

Array = Tensor | NDArray[Any]
_PLAIN_INTEGERS = (torch.uint8, torch.int32, torch.int64)


def _numbers(values: Any) -> Any:
    """Anything but a tensor, as a masked array."""
    with suppress(TypeError, ValueError):
        if (array := np.ma.asarray(values)).dtype.kind in "biuf":
            return array
    raise InputError(f"an array of numbers is needed, and {values!r:.60} was given.")


def _copied(array: Any, dtype: Any, missing: float) -> Tensor:
    """A copy, as torch takes no foreign byte order, no negative stride and nothing read-only."""
    return torch.from_numpy(array.astype(dtype, order="C").filled(missing))


def _detached(values: Tensor) -> Tensor:
    return values.detach() if values.requires_grad else values


def as_float(values: Any) -> Tensor:
    """Values, with NaN for masked ones. float64 stays, and every other type becomes float32."""
    if isinstance(values, Tensor):
        return _detached(values if values.dtype == torch.float64 else values.float())
    array = _numbers(values)
    wide = array.dtype.kind == "f" and array.dtype.itemsize > 4
    return _copied(array, np.float64 if wide else np.float32, np.nan)


def as_floats(first: Any, *others: Any) -> list[Tensor]:
    """Values whose shapes broadcast, all with the first one's device and type."""
    like = as_float(first)
    tensors = [like, *(as_float(own).to(like) for own in others)]
    shapes = [tuple(own.shape) for own in tensors if own.ndim]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the inputs have the shapes {shapes}; put them on one grid.") from None
    return tensors


def as_labels(values: Any) -> Tensor:
    """Whole numbers as uint8, int32 or int64, with 0 for masked ones and NaN."""
    if not isinstance(values, Tensor):
        values = _numbers(values)
        if values.dtype.kind != "f":
            return _copied(values, np.uint8 if np.can_cast(values.dtype, "u1") else np.int64, 0)
    elif not values.is_floating_point():
        return values if values.dtype in _PLAIN_INTEGERS else values.long()
    numbers = as_float(values).nan_to_num(0, 0, 0)
    if (numbers != numbers.round()).any():
        raise InputError("a map of classes or segments holds fractions; give whole numbers.")
    return numbers.long()


def as_mask(values: Any) -> Tensor:
    """True where there is a value other than 0. Masked values and NaN are false."""
    if isinstance(values, Tensor) and not values.is_floating_point():
        return values.bool()
    return as_float(values).nan_to_num(0).bool()


def as_numpy(values: Any) -> NDArray[np.float64]:
    """Values on the host, with NaN for masked ones."""
    if isinstance(values, Tensor):
        return _detached(values).cpu().double().numpy()
    return _copied(_numbers(values), np.float64, np.nan).numpy()


def on_grid(layer: Tensor, key: str, like: Tensor) -> Tensor:
    """A layer on the device of ``like``, whose shape it must have."""
    if layer.shape != like.shape:
        raise InputError(
            f"{key} has shape {tuple(layer.shape)} and needs {tuple(like.shape)}; use one grid."
        )
    return layer.to(like.device)


def band_roles(bands: Sequence[str | None] | None, count: int) -> tuple[str, ...]:
    """One role for each band; an unnamed band's is empty."""
    if isinstance(bands, str):
        raise InputError(f'bands={bands!r} is one word; give a list such as ["red", "nir"].')
    roles = tuple(str(role or "") for role in (() if bands is None else bands)) or ("",) * count
    if len(roles) != count:
        raise InputError(f"bands names {len(roles)}, but the image has {count}; name each one.")
    return roles
