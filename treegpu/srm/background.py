"""Finding the classes that the user did not sample, by clustering the image.

A Gaussian mixture is fitted by expectation maximisation, in which the known classes are held
fixed and only the background components move.
"""

import torch
from scipy.special import chdtri
from torch import Tensor

from treegpu.errors import InputError, warn
from treegpu.ops import random
from treegpu.ops.arrays import Array, as_float, on_grid
from treegpu.settings.srm import DEFAULT_BACKGROUND
from treegpu.srm.separability import separability
from treegpu.srm.statistics import ClassStatistics

_SAMPLE = 20_000
# The densest part of a known class, holding this share of it, is closed to the background.
# Otherwise enough free components would describe that class too, and take its pixels.
_CORE = 0.7
_TOLERANCE = 1e-3
_MAX_PASSES = 200
# A component closer than this Jeffries-Matusita distance to a known class is part of that class.
_SAME_CLASS_BELOW = 1.0
# Samples' worth of the mean covariance in every component, so that none collapses.
_PRIOR_SAMPLES = 2.0
_ALL_ALIKE = "no part of the image differs from the samples; sample a second class."


def add_background(
    known: ClassStatistics,
    pixels: Array,
    pan_moments: Array | None = None,
    *,
    classes: int = DEFAULT_BACKGROUND,
    seed: int = 0,
) -> ClassStatistics:
    """Append up to ``classes`` background classes, named ``background_1`` on from dark to bright.

    Args:
        known: The sampled classes, such as trees alone.
        pixels: ``(K, ...)`` spectra from the image, NaN for nodata.
        pan_moments: ``(2, ...)`` mean and mean square of the pan values within each of those
            pixels; needed if ``known`` has pan statistics.
        classes: Clusters to look for. Those that resemble a known class are dropped.
        seed: Fixes the sample of pixels and the clusters' starting points.
    """
    if (pan_moments is None) != (known.pan_mean is None):
        raise InputError("pan moments and pan statistics go together; give both or neither.")
    pixels = as_float(pixels)
    if pixels.ndim < 2 or len(pixels) != known.bands:
        raise InputError(f"pixels has shape {tuple(pixels.shape)}; give {known.bands} bands first.")
    columns = [pixels.flatten(1)]
    if pan_moments is not None:
        like = pixels[:1].expand(2, *pixels.shape[1:])
        columns.append(on_grid(as_float(pan_moments), "pan_moments", like).flatten(1))
    usable = torch.cat([v.isfinite() for v in columns]).all(0).nonzero()[:, 0]
    if len(usable) < 10 * classes * known.bands:
        raise InputError(
            f"{len(usable)} valid pixels are too few for {classes} background classes; "
            "lower background_classes, or sample every class."
        )
    keys = random.derive(usable.new_tensor(seed), usable)
    chosen = usable[keys.topk(min(_SAMPLE, len(usable))).indices]
    values, *moments = (v[:, chosen].double() for v in columns)

    mean, cov, membership = _fit(known, values.T, classes)
    order = [k for k in mean.sum(1).argsort().tolist() if membership[k].sum() > 2 * known.bands]
    parts = [mean, cov]
    if moments:
        level, square = (moments[0] @ membership.T) / membership.sum(1).clamp(min=1e-9)
        parts += [level, (square - level**2).clamp(min=1e-6 * float(moments[0][0].var()) + 1e-30)]
    found = _appended(known, [part[order] for part in parts])
    distance = separability(found).jeffries_matusita[len(known.names) :, : len(known.names)]
    order = [k for k, own in zip(order, distance, strict=True) if own.min() >= _SAME_CLASS_BELOW]
    if not order:
        raise InputError(_ALL_ALIKE)
    return _appended(known, [part[order] for part in parts])


def _appended(known: ClassStatistics, parts: list[Tensor]) -> ClassStatistics:
    own = [v for v in (known.mean, known.cov, known.pan_mean, known.pan_var) if v is not None]
    free = (f"background_{k}" for k in range(1, 1000) if f"background_{k}" not in known.names)
    names = [*known.names, *(next(free) for _ in parts[0])]
    return ClassStatistics(
        tuple(names), *(torch.cat([a, b.cpu()]) for a, b in zip(own, parts, strict=True))
    )


def _fit(known: ClassStatistics, values: Tensor, classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The free components' means, covariances and memberships, for ``(N, K)`` values."""
    fixed_mean, fixed_cov = known.mean.to(values), known.cov.to(values)
    fixed = _log_density(values, fixed_mean, fixed_cov)
    distance = (-2 * fixed - fixed_cov.logdet()[:, None]).amin(0)
    core = distance < float(chdtri(known.bands, 1 - _CORE))
    foreign = (~core).nonzero()[:, 0]
    if len(foreign) < 2 * classes * known.bands:
        raise InputError(_ALL_ALIKE)
    membership = values.new_zeros(classes, len(values))
    membership[_k_means(values[foreign], classes), foreign] = 1
    known_sizes = values.new_full((len(fixed),), 0.2 * len(values) / len(fixed))

    score = -torch.inf
    for _ in range(_MAX_PASSES):
        sizes = membership.sum(1) + 1e-9
        mean = membership @ values / sizes[:, None]
        gaps = values - mean[:, None]
        scatter = (gaps * membership[..., None]).mT @ gaps
        cov = (scatter + _PRIOR_SAMPLES * fixed_cov.mean(0)) / (sizes + _PRIOR_SAMPLES)[
            :, None, None
        ]
        joint = torch.cat([fixed, _log_density(values, mean, cov).masked_fill_(core, -torch.inf)])
        joint += torch.cat([known_sizes, sizes]).log()[:, None]
        shares = joint.softmax(0)
        known_sizes, membership = shares[: len(fixed)].sum(1), shares[len(fixed) :]
        previous, score = score, float(joint.logsumexp(0).mean())
        if abs(score - previous) < _TOLERANCE:
            break
    else:
        warn("the background clusters had not settled; try another seed or background_classes.")
    return mean, (cov + cov.mT) / 2, membership


def _k_means(values: Tensor, classes: int) -> Tensor:
    """A rough clustering of standardised values, from slices along their brightness."""
    values = (values - values.mean(0)) / values.std(0).clamp(min=1e-30)
    cluster = values.sum(1).argsort().argsort() * classes // len(values)
    for _ in range(15):
        members = torch.nn.functional.one_hot(cluster, classes).to(values).T
        cluster = torch.cdist(values, members @ values / members.sum(1, True).clamp(min=1)).argmin(
            1
        )
    return cluster


def _log_density(values: Tensor, mean: Tensor, cov: Tensor) -> Tensor:
    """``(L, N)``, up to a constant."""
    whitened = (values - mean[:, None]) @ torch.linalg.inv(torch.linalg.cholesky(cov)).mT
    return -(whitened.square().sum(-1) + cov.logdet()[:, None]) / 2
