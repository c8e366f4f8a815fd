"""Classes in the planes of two bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from numpy.typing import NDArray

from treegpu.io.classmap import class_colours
from treegpu.report import plots
from treegpu.report.page import Section
from treegpu.srm import ClassStatistics

_SILVER = LinearSegmentedColormap.from_list("silver", ["#f0f0f0", "#a0a0a0"])
# The Mahalanobis radius that holds 95% of a normal distribution in two dimensions.
_RADIUS = 2.448


def feature_space(
    pixels: NDArray[Any],
    roles: Sequence[str],
    statistics: ClassStatistics,
    samples: Mapping[str, NDArray[Any]],
) -> Section:
    """Plot ``(K, N)`` image pixels, each class's ellipse, and its ``(K, n)`` samples."""
    mean, cov = statistics.mean.numpy(), statistics.cov.numpy()
    labels = [role or f"band {k}" for k, role in enumerate(roles, 1)]
    colours = class_colours(statistics.names)
    pixels = pixels[:, np.isfinite(pixels).all(0)]
    circle = np.stack([f(np.linspace(0, 2 * np.pi, 80)) for f in (np.cos, np.sin)])
    figures = []
    for pair in _planes(mean, cov, roles):
        axes = plots.new_axes(labels[pair[0]], labels[pair[1]], (4.4, 3.8))
        rings = (
            mean[:, pair, None] + _RADIUS * np.linalg.cholesky(cov[:, pair][:, :, pair]) @ circle
        )
        low, high = rings.min((0, 2)), rings.max((0, 2))
        limits = np.stack([low - 0.08 * (high - low), high + 0.08 * (high - low)], 1)
        density = np.histogram2d(pixels[pair[0]], pixels[pair[1]], bins=70, range=limits)[0]
        if density.any():
            shading = LogNorm(1, density.max() + 1)
            axes.imshow(
                density.T,
                cmap=_SILVER,
                norm=shading,
                origin="lower",
                aspect="auto",
                extent=tuple(limits.flat),
            )
        for name, ring, colour in zip(statistics.names, rings, colours, strict=True):
            shade = np.divide(colour, 255)
            if name in samples:
                shown = samples[name][pair, :: 1 + samples[name].shape[1] // 300]
                axes.plot(*shown, "o", ms=2.5, mfc=shade, mec="#00000055", mew=0.3)
            axes.plot(*ring, color="#333333", lw=2.6)
            axes.plot(*ring, color=shade, lw=1.7)
        axes.set(xlim=limits[0], ylim=limits[1])
        figures.append(
            plots.figure(f"{labels[pair[1]]} against {labels[pair[0]]}", axes, small=True)
        )
    note = "Ellipses hold 95% of each class, dots are its samples, and grey is the whole image."
    legend = list(zip(statistics.names, colours, strict=True))
    return Section(
        "Feature space", note if figures else "One band has no plane to show.", figures, legend
    )


def _planes(mean: NDArray[Any], cov: NDArray[Any], roles: Sequence[str]) -> list[list[int]]:
    """Red with NIR where known, then the pairs of bands that best part the closest classes."""
    bands = len(roles)
    first, second = np.triu_indices(len(mean), 1)
    gap, shared = mean[first] - mean[second], cov[first] + cov[second]

    def overlap(pair: list[int]) -> float:
        own = gap[:, pair]
        distance = (own * np.linalg.solve(shared[:, pair][:, :, pair], own[..., None])[..., 0]).sum(
            1
        )
        return float(np.exp(-distance / 4).sum())

    pairs = sorted(([a, b] for a in range(bands) for b in range(a + 1, bands)), key=overlap)
    if "red" in roles and "nir" in roles:
        usual = [roles.index("red"), roles.index("nir")]
        pairs = [usual, *(pair for pair in pairs if set(pair) != set(usual))]
    return pairs[:3]
