"""Accuracy experiments that both the benchmarks and the tests run."""

from dataclasses import replace

import numpy as np
import torch

from benchmarks import shared
from treegpu import srm, synthetic
from treegpu.accuracy import ErrorMatrix
from treegpu.io.classmap import ClassRaster
from treegpu.io.raster import Raster

TEN_LAMS = np.linspace(0.05, 0.95, 10).tolist()


def auto_against_sweep(
    scale: int, noise: float, pan: bool, side: int, seed: int
) -> dict[str, float]:
    """On a drawn scene of ``side`` sub-pixels: the lam and kappa of auto and of a sweep's best."""
    scene = synthetic.draw_scene((side // scale,) * 2, scale=scale, noise=noise, seed=seed)
    statistics = srm.estimate_statistics(*scene.samples())
    table = srm.sweep(
        scene.image,
        statistics,
        {"lam": [*TEN_LAMS, "auto"]},
        pan=scene.pan if pan else None,
        settings=srm.SrmSettings(scale=scale),
        reference=scene.truth,
    )
    best, auto = table.loc[table.kappa[:-1].idxmax()], table.iloc[-1]
    closest = srm.separability(statistics).jeffries_matusita.fill_diagonal_(2).min()
    return {
        "closest": float(closest),
        "best_lam": best.lam,
        "best": best.kappa,
        "auto_lam": auto.chosen_lam,
        "auto": auto.kappa,
    }


def vineyard_kappas(seed: int) -> list[float]:
    """On the image's grid, on the rows' grid, and there with an elongated prior; no pan band."""
    rng = np.random.default_rng(seed)
    azimuth, spacing, width = rng.uniform((15, 3.5, 1.4), (75, 6, 2.2))
    scene = synthetic.draw_vineyard(
        (40, 40), azimuth_deg=azimuth, spacing_m=spacing, width_m=width, seed=seed
    )
    statistics = srm.estimate_statistics(scene.samples()[0])
    own = srm.SrmSettings(scale=4, lam=0.9, window="four")
    turned = replace(own, rotation_deg=azimuth)
    # Every map is read at the centres of the truth's much finer cells, between the margins.
    row, col = (np.indices(scene.truth.shape) + 0.5)[:, 24:-24] / scene.scale
    truth = np.where(scene.truth[24:-24] == 1, 1, 2)
    kappas = []
    for settings in (own, turned, replace(turned, elongation=6)):
        labels = srm.super_resolve(scene.image, statistics, settings=settings).labels.numpy()
        x, y = ~srm.Footprint.scaled((40, 40), 4, settings.rotation_deg).to_pixels @ (col, row)
        mapped = labels[y.astype(int), x.astype(int)]
        kappas.append(ErrorMatrix.of(mapped, truth, statistics.names).kappa)
    return kappas


def slovenia(settings: srm.SrmSettings, seed: int = 0) -> tuple[ErrorMatrix, ErrorMatrix]:
    """Super-resolution and maximum likelihood of Sentinel-2 degraded 3 times, off the training.

    A random half of the pure 30 m pixels trains each class that has at least 20 of them, in the
    four 10 m bands. Reference pixels of the other classes count as wrong for both.
    """
    folder = shared.ROOT / "data/sentinel2/slovenia"
    fine = Raster.open(folder / "s2_l1c_clear.tif", "image").read()[[1, 2, 3, 7]]
    image = torch.from_numpy(synthetic.degrade(fine, 3)[0])
    lulc = ClassRaster.open(folder / "lulc.tif", "reference")
    truth = lulc.read()[: 3 * image.shape[1], : 3 * image.shape[2]].copy()
    blocks = truth.reshape(image.shape[1], 3, -1, 3)
    pure = np.where(blocks.min((1, 3)) == blocks.max((1, 3)), blocks[:, 0, :, 0], 0)
    training = pure * (np.random.default_rng(seed).random(pure.shape) < 0.5)
    samples = {
        n: image[:, training == k] for k, n in enumerate(lulc.names, 1) if (pure == k).sum() >= 20
    }
    statistics = srm.estimate_statistics(samples)
    truth[training.repeat(3, 0).repeat(3, 1) > 0] = 0
    ours = srm.super_resolve(image, statistics, settings=replace(settings, scale=3)).labels
    likeliest = srm.Footprint.scaled(pure.shape, 3).spread(
        srm.maximum_likelihood(image, statistics)
    )
    return tuple(ErrorMatrix.of(m, truth, statistics.names, lulc.names) for m in (ours, likeliest))
