"""Super-resolution's accuracy on real and drawn scenes. Takes about a minute."""

import tempfile
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from benchmarks import naip, shared, srm_cases
from benchmarks.measure import print_table
from treegpu import TreegpuWarning, srm, synthetic
from treegpu.config.commands import Srm
from treegpu.jobs.classes import with_factors
from treegpu.jobs.run import execute
from treegpu.settings.srm import DEFAULT_BACKGROUND

# Scale, noise and whether there is a pan band.
SCENES = [
    (1, 5, False),
    (2, 4, False),
    (3, 1, True),
    (3, 6, True),
    (4, 1, False),
    (4, 3, True),
    (6, 4, True),
    (8, 2, True),
]
# Background classes, the trees' covariance factor, weights and crowns.
NAIP_SETTINGS = {
    "Defaults": (DEFAULT_BACKGROUND, 1, srm.SrmSettings(), srm.CrownSettings()),
    "Chosen on `train`": (
        4,
        0.5,
        srm.SrmSettings(lam=0.87, lam_pan=0.2),
        srm.CrownSettings(diameter_m=16, min_area_m2=6),
    ),
}


def real_maps() -> Iterator[list[str]]:
    folder = shared.ROOT / "data/rotterdam"
    names = {
        "image": "ms.tif",
        "pan": "pan.tif",
        "training": "training.geojson",
        "reference": "check.geojson",
    }
    keys = {key: str(folder / name) for key, name in names.items()}
    merge = {"grey": ("dark_surface", "bright_surface")}
    auto = srm.SrmSettings(lam="auto", lam_pan="auto")
    for title, settings in (("defaults", srm.SrmSettings()), ("auto", auto)):
        with tempfile.TemporaryDirectory() as out:
            summary = execute(Srm(**keys, merge=merge, srm=settings, out=out), quiet=True)
        pairs = {
            "Rotterdam": (summary["accuracy"], summary["maximum_likelihood_accuracy"]),
            "Slovenia": [matrix.to_dict() for matrix in srm_cases.slovenia(settings)],
        }
        for name, (ours, theirs) in pairs.items():
            measures = (
                f"{ours[k]:.3f} ({theirs[k]:.3f})" for k in ("overall", "kappa", "mean_per_class")
            )
            yield [f"{name}, {title}", *measures]


def automatic_weights() -> Iterator[list[object]]:
    for seed, (scale, noise, pan) in enumerate(SCENES, 100):
        own = srm_cases.auto_against_sweep(scale, noise, pan, 360, seed)
        best, auto = (f"{own[key]:.3f} at {own[key + '_lam']:.2f}" for key in ("best", "auto"))
        yield [scale, "yes" if pan else "no", f"{own['closest']:.2f}", best, auto]


def naip_trees() -> Iterator[list[str]]:
    """Tiles degraded to 2.4 m with a 0.6 m pan band; the only labels are ``train``'s points."""
    train = naip.tiles("train")
    images, pans = (
        np.stack(v) for v in zip(*(synthetic.degrade(t.image, 4) for t in train), strict=True)
    )
    tile = np.concatenate([np.full(len(t.trees), k) for k, t in enumerate(train)])
    row, col = (np.concatenate([t.trees for t in train]).clip(0, 255) // 4).astype(int).T
    blocks = pans.reshape(-1, 64, 4, 64, 4)
    known = srm.estimate_statistics(
        {"tree": images[tile, :, row, col].T}, {"tree": blocks[tile, row, :, col].ravel()}
    )
    moments = np.stack([blocks.mean((2, 4)), (blocks**2).mean((2, 4))])
    pixels = images.swapaxes(0, 1)

    val = naip.tiles("val")
    images, pans = (
        np.stack(v) for v in zip(*(synthetic.degrade(t.image, 4) for t in val), strict=True)
    )
    for title, (classes, factor, weights, settings) in NAIP_SETTINGS.items():
        statistics = srm.add_background(known, pixels, moments, classes=classes)
        statistics = with_factors(statistics, {"tree": factor})
        maps = srm.super_resolve(
            torch.from_numpy(images), statistics, pan=pans, settings=weights
        ).labels
        counts = np.zeros(5)
        for own, labels, pan in zip(val, maps, pans, strict=True):
            crowns = srm.find_crowns(labels == 1, naip.PIXEL_M, settings=settings, brightness=pan)
            ids = crowns.ids.numpy()[tuple(own.trees.clip(0, 255).astype(int).T)]
            counts += (
                (ids > 0).sum(),
                len(ids),
                len(set(ids) - {0}),
                len(crowns),
                (crowns.ids > 0).float().mean(),
            )
        inside, trees, holding, found, cover = counts
        yield [
            title,
            f"{inside / trees:.1%}",
            f"{1 - holding / found:.1%}",
            f"{found / trees:.2f}",
            f"{cover / len(val):.1%}",
        ]


def main() -> None:
    shared.require()
    warnings.simplefilter("ignore", TreegpuWarning)
    print("In brackets: maximum likelihood.\n")
    print_table(["Scene", "Overall", "Kappa", "Mean per class"], real_maps())
    print_table(
        ["Scale", "Pan", "Closest classes (JM)", "Best of 10 lams", "auto"], automatic_weights()
    )
    kappas = np.array([srm_cases.vineyard_kappas(seed) for seed in range(100, 110)])
    grids = ["The image's", "Along the rows", "Along the rows, `srm.elongation=6`"]
    print_table(
        ["Grid", "Mean kappa", "Vineyards better than on the image's grid"],
        (
            [grid, f"{own.mean():.3f}", f"{(own > kappas[:, 0]).sum()} of 10"]
            for grid, own in zip(grids, kappas.T, strict=True)
        ),
    )
    print_table(
        ["Settings", "Trees inside a crown", "Crowns without a tree", "Crowns a tree", "Cover"],
        naip_trees(),
    )


if __name__ == "__main__":
    main()
