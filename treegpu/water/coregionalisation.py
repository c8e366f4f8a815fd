"""A nested, anisotropic linear model of coregionalisation at point support, and its fit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from treegpu.accuracy.matching import Floats
from treegpu.errors import InputError, given_or_default
from treegpu.settings.water import KrigingSettings
from treegpu.water.variograms import Variograms

# A fine pixel stands for this many points a side.
POINTS = 4
_MOST_POINTS = 12
_LEAST_PAIRS = 30
# Weights of the priors on how the structures differ, and on their elongation.
_ALIKE, _ROUND = 0.05, 0.03


@dataclass(frozen=True)
class Structure:
    """An exponential correlation and its share of the covariances. Lengths are in fine pixels.

    Attributes:
        range_px: The distance along the long axis over which the correlation falls by ``1 / e``.
        minor_px: The same across it.
        angle_deg: The long axis, clockwise from along the rows.
        sills: The variance of the image, the covariance, and the variance of the covariate.
    """

    range_px: float
    minor_px: float
    angle_deg: float
    sills: tuple[float, float, float]

    def correlation(self, down: Floats, across: Floats) -> Floats:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        along, aside = across * cos + down * sin, down * cos - across * sin
        return np.exp(-np.sqrt((along / self.range_px) ** 2 + (aside / self.minor_px) ** 2))

    def between_blocks(self, lags: Floats, side: float, points: int) -> Floats:
        """The mean correlation of two squares, ``(..., 2)`` apart, with so many points a side."""
        steps = np.arange(1 - points, points)
        weights, offsets = (points - abs(steps)) / points**2, steps * side / points
        down, across = (lags[..., k, None, None] for k in (0, 1))
        return self.correlation(down + offsets[:, None], across + offsets) @ weights @ weights


@dataclass(frozen=True)
class Coregionalisation:
    """The covariances of the image and the covariate between points, as a sum of structures."""

    structures: tuple[Structure, ...]

    def variograms(self, lags: Floats, side: int) -> Floats:
        """``(3, ...)`` semivariances, in the sills' order, of pixels ``side`` fine ones wide."""
        points, flat = min(POINTS * side, _MOST_POINTS), np.vstack([[0, 0], lags.reshape(-1, 2)])
        means = np.array([own.between_blocks(flat, side, points) for own in self.structures])
        sills = np.array([own.sills for own in self.structures])
        return (sills.T @ (means[:, :1] - means[:, 1:])).reshape(3, *lags.shape[:-1])

    @classmethod
    def fit(
        cls, observed: Variograms, settings: KrigingSettings | None = None
    ) -> "Coregionalisation":
        """Deconvolve: find the point model whose pixel averages match the observed variograms.

        Each structure's sills are a valid matrix by construction. Coarse pixels say little of the
        image's shortest structure, so a weak prior keeps the structures' correlations and ratios
        of spread alike.
        """
        settings, ratio = given_or_default(settings, KrigingSettings), observed.ratio
        if observed.coarse[0, :, 0].sum() < 4 * _LEAST_PAIRS:
            raise InputError(
                "the image and the covariate share too few coarse pixels for a variogram; "
                "give at least 7 by 7 with data in both."
            )
        coarse, fine = observed.values(False), observed.values(True)
        spread = np.sqrt(np.nanmean(coarse[[0, 2]], (1, 2)))
        spread[1] = max(spread[1], 0.1 * math.sqrt(np.nanmean(fine)))
        spread = np.where(spread > 0, spread, 1e-15)
        units = np.array([spread[0] ** 2, spread.prod(), spread[1] ** 2])
        coarse, fine = coarse / units[:, None, None], fine / units[2]
        sizes = np.sqrt([coarse[0] ** 2, coarse[0] * coarse[2], coarse[2] ** 2]) + 0.01
        # Short lags decide the weights of kriging, so they count most.
        weights = [
            np.nan_to_num(np.sqrt(sums[0] / sums[0].max() / np.arange(1, sums.shape[2] + 1)) / size)
            for sums, size in ((observed.coarse, sizes), (observed.fine, fine + 0.01))
        ]
        lags, count = (observed.lags(False), observed.lags(True)), settings.structures

        def model(values: Floats, scale: Floats | float = 1.0) -> Coregionalisation:
            structures = []
            for size, first, second, turn, *stretch in values.reshape(count, -1).tolist():
                long = math.hypot(*stretch) if stretch else 0
                angle = math.degrees(math.atan2(*stretch)) / 2 % 180 if stretch else 0.0
                a, b = math.exp(first), math.exp(second)
                sills = (np.array([a * a, a * b * math.tanh(turn), b * b]) * scale).tolist()
                structures.append(
                    Structure(math.exp(size + long), math.exp(size - long), angle, tuple(sills))
                )
            return cls(tuple(sorted(structures, key=lambda own: own.range_px)))

        def misfit(values: Floats) -> Floats:
            own, table = model(values), values.reshape(count, -1)
            gaps = (own.variograms(lags[0], ratio) - coarse, own.variograms(lags[1], 1)[2:] - fine)
            traits = np.array([table[:, 1] - table[:, 2], table[:, 3]])
            priors = [_ALIKE * np.diff(traits).ravel(), _ROUND * table[:, 4:].ravel()]
            fits = [
                np.nan_to_num(gap * weight).ravel()
                for gap, weight in zip(gaps, weights, strict=True)
            ]
            return np.concatenate([*fits, *priors])

        ranges = np.log(np.geomspace(1.2, 8 * ratio, count) if count > 1 else [2 * ratio])
        sign = float(np.arctanh(0.9 * np.nanmean(coarse[1]).clip(-1, 1)))
        width = 6 if settings.anisotropic else 4
        start = np.ravel([[size, -0.3, -0.3, sign, 0.01, 0.01][:width] for size in ranges])
        low = np.tile([math.log(0.5), -9, -9, -3, -1, -1][:width], count)
        high = np.tile([math.log(100 * ratio), 4, 4, 3, 1, 1][:width], count)
        found = optimize.least_squares(misfit, start, bounds=(low, high), ftol=1e-4, max_nfev=60)
        return model(found.x, units)
