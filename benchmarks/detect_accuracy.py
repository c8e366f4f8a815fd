"""The classical detectors' accuracy on tiles that they were not fitted on. Takes ten minutes.

Arguments choose the methods.
"""

import sys
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np
import shapely

from benchmarks import naip, palms, shared
from benchmarks.measure import print_table
from treegpu import detect
from treegpu.accuracy import ObjectAccuracy, Objects


def scored(
    model: detect.Model, examples: Sequence[detect.Example], bands: Sequence[str]
) -> ObjectAccuracy:
    """Matched within 6 m of a point, or within half a box's side."""
    parts = []
    for own in examples:
        trees = detect.find_trees(own.image, own.pixel_size_m, bands=bands, model=model)
        found = shapely.points(np.column_stack([trees.row, trees.col]) * own.pixel_size_m)
        centres = own.trees * own.pixel_size_m
        truth = shapely.points(centres)
        if own.diameter_m is not None:
            half = own.diameter_m[:, None] / 2
            truth = shapely.box(*(centres - half).T, *(centres + half).T)
        parts.append(ObjectAccuracy.of(Objects.of(found), Objects.of(truth)))
    return ObjectAccuracy.pooled(parts)


def rows(data: ModuleType, diameters_m: tuple[float, float]) -> Iterator[list[str]]:
    train, val = data.examples("train"), data.examples("val")
    for method in sys.argv[1:] or ("blobs", "templates", "maxima"):
        settings = detect.DetectSettings(method=method)
        plain = detect.Model(detect.DetectSettings(method=method, crown_diameter_m=diameters_m))
        unfitted = scored(plain, val, data.BANDS)
        fits = [
            detect.fit(train, bands=data.BANDS, settings=settings, verify=verify)
            for verify in (False, True)
        ]
        alone, full = (scored(fitted.model, val, data.BANDS) for fitted in fits)
        values = (unfitted.f, alone.f, full.f, full.precision, full.recall)
        yield [method, *(f"{value:.3f}" for value in values), f"{full.distance_m.mean():.2f}"]


def main() -> None:
    shared.require()
    scores = ["F, not fitted", "F, `verify=false`", "F, fitted", "Precision", "Recall", "Off, m"]
    cases = (("NAIP", naip, (3, 15)), ("Oil palm", palms, (3, 14)))
    print_table(
        ["Data", "Method", *scores], ([name, *row] for name, *own in cases for row in rows(*own))
    )


if __name__ == "__main__":
    main()
