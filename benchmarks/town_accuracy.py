"""The town networks on changed imagery, and a fit on five tiles. Takes about three minutes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from skimage.transform import resize

from benchmarks import naip, palms, shared
from benchmarks.detect_accuracy import scored
from benchmarks.measure import print_table, timed
from treegpu import detect
from treegpu.detect.storage import BUILT_IN, built_in

TOWN_MODELS = ("rgbn", "rgb")
Change = Callable[[detect.Example], detect.Example]


def toned(gains: tuple[float, ...], gamma: float) -> Change:
    def change(example: detect.Example) -> detect.Example:
        values = (example.image / 255) ** gamma * np.reshape(gains, (-1, 1, 1))
        return replace(example, image=(255 * values).clip(0, 255).round().astype("f4"))

    return change


def resampled(pixel_m: float) -> Change:
    def change(example: detect.Example) -> detect.Example:
        side = round(256 * naip.PIXEL_M / pixel_m)
        image = resize(example.image, (4, side, side), order=1)
        return detect.Example(image, 256 * naip.PIXEL_M / side, example.trees * side / 256)

    return change


CHANGES: dict[str, Change] = {
    "As it is": lambda example: example,
    "Gains 1.2, gamma 0.8": toned((1.2,) * 4, 0.8),
    "Gains 0.8, gamma 1.2": toned((0.8,) * 4, 1.2),
    "Gains 1.2, 0.8, 1.2, 0.8; gamma 1.2": toned((1.2, 0.8, 1.2, 0.8), 1.2),
    "Gains 0.8, 1.2, 0.8, 1.2; gamma 0.8": toned((0.8, 1.2, 0.8, 1.2), 0.8),
    "Resampled to 0.3 m": resampled(0.3),
    "Resampled to 1 m": resampled(1),
}


def score(name: str, change: Change, views: int = 1) -> dict[str, float]:
    changed = map(change, naip.examples("val"))
    examples = [replace(own, image=own.image[: len(BUILT_IN[name])]) for own in changed]
    settings = replace(naip.TOWN, learned=replace(naip.TOWN.learned, views=views))
    return scored(detect.Model(settings), examples, BUILT_IN[name]).to_dict()


def headline_rows() -> Iterator[list[object]]:
    for name in TOWN_MODELS:
        for views in (1, 4):
            own = score(name, CHANGES["As it is"], views)
            shares = (f"{own[key]:.3f}" for key in ("f", "precision", "recall"))
            yield [name, views, *shares, f"{own['position_error_m']:.2f}"]


def covered(name: str) -> int:
    """How many tiles' true counts lie in their intervals."""
    model, inside = built_in(name), 0
    for tile in naip.tiles("val"):
        found = detect.find_trees(tile.image, naip.PIXEL_M, bands=naip.BANDS, model=model)
        low, high = model.count_error.interval(len(found))
        inside += low <= len(tile.trees) <= high
    return inside


def main() -> None:
    shared.require()
    print_table(["Weights", "Views", "F", "Precision", "Recall", "Off, m"], headline_rows())
    print_table(
        ["Imagery", *(f"F, {name}" for name in TOWN_MODELS)],
        (
            [k, *(f"{score(name, own)['f']:.3f}" for name in TOWN_MODELS)]
            for k, own in CHANGES.items()
        ),
    )
    print(f"Tiles within their interval, of {len(naip.tiles('val'))}:", *map(covered, TOWN_MODELS))
    five, settings = palms.examples("train")[:5], naip.TOWN
    fitted, seconds, _ = timed(lambda: detect.fit(five, bands=palms.BANDS, settings=settings), 0)
    own = scored(fitted.model, palms.examples("val"), palms.BANDS)
    print(
        f"Oil palm, fitted on five tiles in {seconds:.0f} s: F {own.f:.3f}, precision "
        f"{own.precision:.3f}, recall {own.recall:.3f}, {own.distance_m.mean():.2f} m off."
    )


if __name__ == "__main__":
    main()
