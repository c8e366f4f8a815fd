"""The default detector on real images of every kind, and its speed. Takes about seven minutes.

Only the pixel size is given. Arguments choose the parts: boxes, towns, outlines, fit, treeless,
intervals and speed.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import shapely
import shapely.affinity

from benchmarks import crown_speed, crowns, naip, shared, treeless
from benchmarks.detect_accuracy import scored
from benchmarks.measure import print_table, timed
from treegpu import TreegpuWarning, detect
from treegpu.accuracy import ObjectAccuracy, Objects
from treegpu.accuracy.matching import most_pairs
from treegpu.detect.storage import built_in

Row = tuple[str, str, str]
FIT_TREES = 50
REDUCED_M, REDUCED = 0.5, " at 0.5 m"
SETS = [*crowns.VALIDATION, *crowns.CHECK_ONLY, *(name + REDUCED for name in crowns.VALIDATION)]


@cache
def plots_of(name: str) -> list[crowns.Plot]:
    """A set's images, reduced if its name ends in ``REDUCED``."""
    plots = crowns.plots(name.removesuffix(REDUCED))
    return [plot.reduced(REDUCED_M) for plot in plots] if name.endswith(REDUCED) else plots


@cache
def found_in(name: str) -> list[Objects]:
    return [plot.find() for plot in plots_of(name)]


def pooled(plots: list[crowns.Plot], found: list[Objects]) -> ObjectAccuracy:
    pairs = zip(plots, found, strict=True)
    return ObjectAccuracy.pooled([plot.box_accuracy(trees) for plot, trees in pairs])


def f1_row(title: str, accuracy: ObjectAccuracy) -> Row:
    detail = f"precision {accuracy.precision:.3f}, recall {accuracy.recall:.3f}"
    return title, f"{accuracy.f:.3f}", detail


def deepforest() -> Row:
    tables, plots = (
        crowns.table_boxes(crowns.FOLDER / "neon/deepforest_val.csv"),
        crowns.plots("neon/val"),
    )
    found = [
        Objects.of(tables[plot.name].box, tables[plot.name].score)
        if plot.name in tables
        else Objects.of([])
        for plot in plots
    ]
    accuracy = pooled(plots, found)
    best = accuracy.curve().best()["f"]
    return (
        "neon/val, DeepForest 2.1 at its best threshold",
        f"{best:.3f}",
        f"{accuracy.f:.3f} at its default",
    )


def boxes() -> Iterator[Row]:
    yield deepforest()
    for name in SETS:
        yield f1_row(name, pooled(plots_of(name), found_in(name)))


def towns() -> Iterator[Row]:
    examples = naip.examples("val")
    yield f1_row("naip-trees/val, points within 6 m", scored(crowns.LEARNED, examples, naip.BANDS))
    rgb = [replace(example, image=example.image[:3]) for example in examples]
    yield f1_row("The same without NIR", scored(crowns.LEARNED, rgb, naip.BANDS[:3]))
    yield f1_row(
        "The same by the general network", scored(built_in("general"), rgb, naip.BANDS[:3])
    )


def iou(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shared_area = shapely.area(shapely.intersection(first, second))
    return shared_area / (shapely.area(first) + shapely.area(second) - shared_area)


def ellipse_in_box(shape: shapely.Geometry) -> shapely.Geometry:
    left, top, right, bottom = shape.bounds
    circle = shapely.Point((left + right) / 2, (top + bottom) / 2).buffer(0.5)
    return shapely.affinity.scale(circle, right - left, bottom - top)


def outlines() -> Iterator[Row]:
    for name in ("denmark", "restor"):
        ours, labelled = [], []
        for plot, found in zip(crowns.plots(name), found_in(name), strict=True):
            found_boxes, true_boxes = shapely.envelope(found.shapes), shapely.envelope(plot.crowns)
            first, second = shapely.STRtree(true_boxes).query(found_boxes, "intersects")
            overlap = iou(found_boxes[first], true_boxes[second])
            first, second, overlap = (values[overlap > 0.4] for values in (first, second, overlap))
            matched = most_pairs(first, second, 1 - overlap)
            ours += list(found.shapes[first[matched]])
            labelled += list(plot.crowns[second[matched]])
        ellipses = iou([ellipse_in_box(shape) for shape in ours], labelled).mean()
        detail = f"{ellipses:.3f} for the ellipse in the same box; {len(ours)} crowns"
        yield f"{name}, mean IoU of matched outlines", f"{iou(ours, labelled).mean():.3f}", detail


def split(plots: list[crowns.Plot]) -> tuple[list[detect.Example], list[crowns.Plot]]:
    """The first images, labelled from the top down to their 50th tree, and the other images."""
    examples, wanted = [], FIT_TREES
    while wanted > 0:
        example = plots[len(examples)].example()
        rows = np.sort(example.trees[:, 0])
        if len(rows) > wanted:
            last_row = (rows[wanted - 1] + rows[wanted]) / 2
            example = replace(example, labelled=np.indices(example.image.shape[1:])[0] < last_row)
        examples.append(example)
        wanted -= len(rows)
    return examples, plots[len(examples) :]


def fit(names: tuple[str, ...] = ("campo-grande", "olives", "pines")) -> Iterator[Row]:
    for name in names:
        examples, others = split(crowns.plots(name))

        def fitted(examples: list[detect.Example] = examples) -> detect.Model:
            return detect.fit(
                examples, bands=crowns.BANDS[:3], settings=crowns.LEARNED.settings
            ).model

        model, seconds, _ = timed(fitted, 0)
        before = pooled(others, found_in(name)[len(examples) :])
        after = pooled(others, [plot.find(model) for plot in others])
        detail = f"{before.f:.3f} before; {seconds:.0f} s; scored on {len(others)} other images"
        yield f"{name}, after `fit` on {FIT_TREES} trees", f"{after.f:.3f}", detail


def treeless_ground() -> Iterator[Row]:
    for title, trees, hectares in treeless.counts():
        yield (
            f"{title}, trees per hectare",
            f"{trees / hectares:.2f}",
            f"{trees} on {hectares:.1f} ha",
        )


def intervals() -> Iterator[Row]:
    """The stored drift was measured on these sets, so each is also judged without its own error."""
    counts = {name: sum(map(len, found_in(name))) for name in SETS}
    truths = {name: sum(len(plot.crowns) for plot in plots_of(name)) for name in SETS}
    squares = {name: np.log(truths[name] / counts[name]) ** 2 for name in SETS}
    error = built_in("general").count_error
    drift = np.sqrt(np.mean(list(squares.values())))
    yield "Root mean square of ln(labelled / found)", f"{drift:.2f}", f"{error.drift} is stored"
    for name in crowns.CHECK_ONLY:
        others = [square for other, square in squares.items() if other != name]
        low, high = error.interval(counts[name])
        fair_low, fair_high = replace(error, drift=np.sqrt(np.mean(others))).interval(counts[name])
        holds = low <= truths[name] <= high and fair_low <= truths[name] <= fair_high
        detail = (
            f"{truths[name]} labelled, {counts[name]} found: {low} to {high}, "
            f"or {fair_low} to {fair_high} from the other sets alone"
        )
        yield f"{name}, the interval holds", "yes" if holds else "no", detail


PARTS = {
    "boxes": boxes, "towns": towns, "outlines": outlines, "fit": fit,
    "treeless": treeless_ground, "intervals": intervals, "speed": crown_speed.rows,
}  # fmt: skip


def main() -> None:
    shared.require()
    warnings.simplefilter("ignore", TreegpuWarning)
    rows = (row for part in sys.argv[1:] or PARTS for row in PARTS[part]())
    print_table(["Data", "Result", "Detail"], rows)


if __name__ == "__main__":
    main()
