"""Small problems, a direct energy, and edited copies of rasters."""

import itertools
import warnings

import numpy as np
import rasterio
import torch
from scipy.stats import multivariate_normal, norm

from treegpu.srm import ClassStatistics


def random_problem(seed, *, classes=3, bands=2, shape=(3, 4), fine=None, contrast=2.0):
    """Statistics with unequal covariances, a noise image and a noise pan band."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(classes, bands, bands + 3))
    statistics = ClassStatistics(
        [f"c{k}" for k in range(classes)],
        contrast * rng.normal(size=(classes, bands)),
        roots @ roots.transpose(0, 2, 1) / bands,
        rng.normal(size=classes),
        rng.uniform(0.5, 2, classes),
    )
    image = torch.tensor(contrast * rng.normal(size=(bands, *shape)), dtype=torch.float32)
    pan = torch.tensor(rng.normal(size=fine or shape), dtype=torch.float32)
    return statistics, image, pan


def direct_energy(labels, image, statistics, pan, settings, owner=None):
    """The total energy by loops over pairs and pixels, with SciPy's normal densities."""
    labels, image = np.asarray(labels).astype(int), np.asarray(image, float)
    bands, rows, cols = image.shape
    if owner is None:
        scale = len(labels) // rows
        owner = np.arange(rows * cols).reshape(rows, cols).repeat(scale, 0).repeat(scale, 1)
    if settings.window == "four":
        steps = [(0, 1), (1, 0), (0, -1), (-1, 0)]
    else:
        reach = range(-(settings.window // 2), settings.window // 2 + 1)
        steps = [step for step in itertools.product(reach, reach) if step != (0, 0)]
    total_weight = sum(1 / np.hypot(*step) for step in steps)
    sites = {tuple(site): labels[tuple(site)] for site in np.argwhere(labels)}
    prior = sum(
        0.5 / np.hypot(down, right) / total_weight
        for (row, col), label in sites.items()
        for down, right in steps
        if sites.get((row + down, col + right), label) != label
    )
    constant = np.log(2 * np.pi) / 2
    coarse = 0.0
    for pixel in np.unique(owner[labels > 0]):
        own = labels[owner == pixel] - 1
        mean, cov = statistics.mean.numpy()[own].mean(0), statistics.cov.numpy()[own].mean(0)
        coarse -= multivariate_normal.logpdf(image.reshape(bands, -1)[:, pixel], mean, cov)
        coarse -= bands * constant
    if pan is None:
        return settings.lam * prior + (1 - settings.lam) * coarse
    seen = (labels > 0) & np.isfinite(np.asarray(pan))
    mean, var = (v.numpy()[labels[seen] - 1] for v in (statistics.pan_mean, statistics.pan_var))
    fine = -(norm.logpdf(np.asarray(pan)[seen], mean, var**0.5) + constant).sum()
    data = settings.lam_pan * fine + (1 - settings.lam_pan) * coarse
    return settings.lam * prior + (1 - settings.lam) * data


def read(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            return file.read()


def rewrite(source, target, values=None, **changes):
    """Copy a raster with other values or another profile."""
    with rasterio.open(source) as file:
        values = file.read() if values is None else values
        profile = {"driver": "GTiff", "crs": file.crs, "transform": file.transform, **changes}
    count, height, width = values.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(
            target, "w", count=count, height=height, width=width, dtype=values.dtype, **profile
        ) as file:
            file.write(values)
    return target
