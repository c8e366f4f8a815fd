"""Gaussian class statistics, and their estimation from samples."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.errors import InputError, warn
from treegpu.ops.arrays import Array, as_numpy
from treegpu.settings.srm import MAX_BANDS, MAX_CLASSES

# Smallest variance kept in any direction, as a share of the variance over all samples.
_VARIANCE_FLOOR = 1e-6
# With fewer samples a band than this, a covariance is drawn towards the pooled one.
_SAMPLES_A_BAND = 5


@dataclass(frozen=True, eq=False)
class ClassStatistics:
    """Normal distributions of ``L`` classes in ``K`` bands, held in float64 on the CPU.

    Attributes:
        names: Class names. Maps number them from 1, in this order.
        mean: ``(L, K)``.
        cov: ``(L, K, K)``, of a pure pixel of the image rather than of a sub-pixel.
        pan_mean: ``(L,)``, or None without a pan band.
        pan_var: ``(L,)``, or None without a pan band.
    """

    names: tuple[str, ...]
    mean: Tensor
    cov: Tensor
    pan_mean: Tensor | None = None
    pan_var: Tensor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        classes = len(self.names)
        _check_class_count(classes)
        if len(set(self.names)) < classes:
            raise InputError(f"class names repeat in {', '.join(self.names)}; make them distinct.")
        if (self.pan_mean is None) != (self.pan_var is None):
            raise InputError("pan_mean and pan_var go together; give both or neither.")
        bands = as_numpy(self.mean).shape[-1]
        if not 1 <= bands <= MAX_BANDS:
            raise InputError(f"{bands} bands are out of range; use 1 to {MAX_BANDS}.")
        shapes = {"mean": (classes, bands), "cov": (classes, bands, bands)}
        if self.pan_mean is not None:
            shapes |= {"pan_mean": (classes,), "pan_var": (classes,)}
        for key, shape in shapes.items():
            values = torch.from_numpy(as_numpy(getattr(self, key)))
            if values.shape != shape:
                raise InputError(f"{key} has shape {tuple(values.shape)}; give it shape {shape}.")
            if not values.isfinite().all():
                raise InputError(f"{key} holds NaN or infinity; give finite values.")
            object.__setattr__(self, key, values)
        for index, (name, cov) in enumerate(zip(self.names, self.cov, strict=True)):
            lopsided = (cov - cov.T).abs().max() > 1e-6 * cov.abs().max()
            if lopsided or torch.linalg.cholesky_ex(cov).info:
                raise InputError(
                    f"cov of class {name} is not symmetric and positive definite; "
                    "correct it, or estimate it from more samples."
                )
            if self.pan_var is not None and self.pan_var[index] <= 0:
                raise InputError(f"pan_var of class {name} is not positive; give a variance.")

    @property
    def bands(self) -> int:
        """The number of bands, ``K``."""
        return self.mean.shape[1]


def estimate_statistics(
    samples: Mapping[str, Array], pan_samples: Mapping[str, Array] | None = None
) -> ClassStatistics:
    """Estimate class statistics from pure pixels. Samples holding NaN are left out.

    Thin or degenerate classes are regularised, with a warning; ``docs/classes.md`` has the rules.

    Args:
        samples: For each class name, ``(K, N)`` band values.
        pan_samples: For each class name, ``(M,)`` pan values.
    """
    names = tuple(samples)
    _check_class_count(len(names))
    mean, cov = _moments({name: samples[name] for name in names}, "image")
    if pan_samples is None:
        return ClassStatistics(names, mean, cov)
    pan_mean, pan_cov = _moments({name: as_numpy(pan_samples[name])[None] for name in names}, "pan")
    return ClassStatistics(names, mean, cov, pan_mean[:, 0], pan_cov[:, 0, 0])


def _check_class_count(classes: int) -> None:
    if not 1 <= classes <= MAX_CLASSES:
        raise InputError(
            f"there are {classes} classes; give up to {MAX_CLASSES}, and check the class column."
        )


def _moments(samples: Mapping[str, Array], source: str) -> tuple[Tensor, Tensor]:
    groups = [torch.from_numpy(as_numpy(values)) for values in samples.values()]
    if any(values.ndim != 2 or len(values) != len(groups[0]) for values in groups):
        raise InputError(
            f"the {source} samples have the shapes {[tuple(own.shape) for own in groups]}; give "
            "(bands, pixels) for the image and (pixels,) for pan."
        )
    groups = [values[:, values.isfinite().all(0)] for values in groups]
    bands = len(groups[0])
    for name, values in zip(samples, groups, strict=True):
        if values.shape[1] <= bands:
            raise InputError(
                f"class {name} has {values.shape[1]} valid {source} pixels and needs at least "
                f"{bands + 1}; add samples where the {source} has data, or remove the class."
            )
    counts = torch.tensor([values.shape[1] for values in groups])
    spread = torch.cat(groups, 1).std(1)
    spread = torch.where(spread > 0, spread, 1)
    units = spread[:, None] * spread
    cov = torch.stack([values.cov().reshape(bands, bands) for values in groups]) / units

    variances, axes = torch.linalg.eigh(cov)
    flat = variances[:, 0] < _VARIANCE_FLOOR
    floored = axes * variances.clamp(min=_VARIANCE_FLOOR)[:, None] @ axes.mT
    cov = torch.where(flat[:, None, None], floored, cov)
    if flat.any():
        warn(
            f"{source} bands are constant or duplicated within {_listed(samples, flat)}; "
            "a small variance was added."
        )

    thin = counts < _SAMPLES_A_BAND * bands
    if bands > 1 and thin.any():
        # Only the shape is borrowed: each class keeps its own overall size.
        size = cov.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        pooled = (cov / size * counts[:, None, None]).sum(0) / counts.sum()
        weight = torch.where(thin, bands / (counts + bands), 0).double()[:, None, None]
        cov = torch.lerp(cov, pooled * size, weight)
        warn(
            f"there are under {_SAMPLES_A_BAND * bands} {source} pixels for "
            f"{_listed(samples, thin)}; covariances were drawn towards the pooled one. Add samples."
        )
    return torch.stack([values.mean(1) for values in groups]), (cov + cov.mT) / 2 * units


def _listed(samples: Mapping[str, Array], chosen: Tensor) -> str:
    return ", ".join(name for name, take in zip(samples, chosen.tolist(), strict=True) if take)
