"""The green structure's accuracy on Rotterdam's boxes and on labelled trees. Takes a minute."""

import numpy as np

from benchmarks import naip, shared
from benchmarks.measure import print_table
from treegpu import green
from treegpu.accuracy import ErrorMatrix
from treegpu.io.raster import Raster
from treegpu.io.samples import read_samples


def rotterdam(preset: str, calibrated: bool) -> list[float]:
    """Green against grey, and the mean and each of the producer's accuracies of three classes."""
    folder, rules = shared.ROOT / "data/rotterdam", green.preset(preset)
    pan = Raster.open(folder / "pan.tif", "pan")
    image = Raster.open(folder / "ms.tif", "image").read_on(pan.grid, "bilinear")
    keys = {"bands": ("blue", "green", "red", "nir"), "pan": pan.read()[0]}
    found = green.map_green(image, 0.5, rules=rules, **keys)
    if calibrated:
        samples = read_samples(folder / "training.geojson", "training", pan.grid)
        counts = green.sample_counts(found.ids, samples.on(pan.grid), len(samples.names))
        rules = green.calibrate(found.segments, counts, samples.names, rules).rules
        found = green.map_green(image, 0.5, rules=rules, **keys)
    check = read_samples(folder / "check.geojson", "reference", pan.grid)
    names = ("grass", "tree", "grass", "grey", "water")
    matrix = ErrorMatrix.of(found.labels, check.on(pan.grid), names, check.names)
    two = matrix.merged({"green": ["grass", "tree"]})
    return [two.overall, matrix.mean_per_class, *matrix.producers[:3]]


def labelled_trees(bands: int) -> tuple[float, float]:
    """On ``val``: the share of labelled trees in the tree class, and that class's share of area."""
    hits, cover = [], []
    for tile in naip.tiles("val"):
        found = green.map_green(tile.image[:bands], naip.PIXEL_M, bands=naip.BANDS[:bands])
        trees = found.labels.numpy() == 2
        hits += list(trees[tuple(tile.trees.astype(int).clip(0, 255).T)])
        cover.append(trees.mean())
    return np.mean(hits), np.mean(cover)


def main() -> None:
    shared.require()
    print_table(
        ["Rules", "Calibrated", "Green against grey", "Mean per class", "Grass", "Trees", "Grey"],
        (
            [name, "yes" if fitted else "no", *(f"{own:.3f}" for own in rotterdam(name, fitted))]
            for name in ("default", "trier")
            for fitted in (False, True)
        ),
    )
    print_table(
        ["NAIP bands", "Labelled trees in the tree class", "Its share of the area"],
        ([bands, *(f"{own:.1%}" for own in labelled_trees(bands))] for bands in (4, 3)),
    )


if __name__ == "__main__":
    main()
