"""How the learned detector does in a city that it was not trained on. Takes 45 minutes.

Each network is trained from random weights for a short while. A city is scored on its tiles of
``val``. The two that choose the augmentation are also scored on every third tile of ``train``,
which no network here learns from.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from unittest import mock

import numpy as np
import torch
from torch.nn import functional

from benchmarks import naip, shared
from benchmarks.detect_accuracy import scored
from benchmarks.measure import print_table
from treegpu import detect
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.blocks import Blocks
from treegpu.detect.methods.blobs.scalespace import BORDER, hessian_pyramid
from treegpu.detect.methods.learned.stages import Schedule
from treegpu.detect.methods.learned.town import channels, crops, network, tops
from treegpu.detect.methods.learned.town.fitting import sheets_of, validated
from treegpu.detect.methods.learned.town.training import train
from treegpu.detect.methods.learned.validation import Validation

CITIES = ("palm_springs", "santa_monica")
OTHERS = ("claremont", "long_beach", "riverside")
STRENGTHS = (0, 0.75, 1.5)
STEPS = 2000
SCALES = (3.0, 9.0, 27.0)


def examples(tiles: Sequence[naip.Tile]) -> list[detect.Example]:
    return [detect.Example(tile.image, naip.PIXEL_M, tile.trees) for tile in tiles]


def test_tiles(city: str) -> list[naip.Tile]:
    train, val = ([t for t in naip.tiles(s) if t.name.startswith(city)] for s in ("train", "val"))
    return train[::3] * (city in CITIES) + val


def trained(left_out: str | None, strength: float) -> detect.Model:
    """A network, with a threshold from ``val``; neither has seen the city that is left out."""
    tested = {tile.name for city in CITIES for tile in test_tiles(city)}
    taught, checked = (
        Labels(examples([t for t in tiles if not t.name.startswith(left_out or "?")]), None)
        for tiles in ([t for t in naip.tiles("train") if t.name not in tested], naip.tiles("val"))
    )
    sheets = sheets_of(taught, naip.PIXEL_M, [part.labelled for part in taught.parts])
    start = network.random_weights(len(network.channel_names(naip.BANDS)), 0)
    weights, _ = train(start, crops.Crops(sheets, naip.BANDS, strength), Schedule(STEPS, 3e-3))
    settings = detect.DetectSettings(method="learned")
    model = detect.Model(settings, naip.BANDS, network=network.Network(weights, 0.6, (0.3, 1)))
    blocks = Blocks(checked, settings.typical_m)
    return validated(model, Validation(blocks, np.ones(blocks.count, bool)))[0]


def with_scale_space(work: Callable[[], list[str]]) -> list[str]:
    """Do the work with three more channels: the contrast of NDVI's blobs at three scales."""

    def more(images: torch.Tensor, bands: Sequence[str], level: torch.Tensor) -> torch.Tensor:
        usual = channels.channels(images, bands, level)
        extra = []
        for own in hessian_pyramid(usual[:, len(bands)], SCALES):
            contrast = 4 * own.response[:, None, BORDER:, BORDER:].clamp(min=0).sqrt()
            size = [(side - 1) * own.step + 1 for side in contrast.shape[2:]]
            whole = functional.interpolate(contrast, size, mode="bilinear", align_corners=True)
            extra.append(whole[..., : images.shape[2], : images.shape[3]])
        return torch.cat([usual, *extra], 1)

    names = [*channels.channel_names(naip.BANDS), *map(str, SCALES)]
    with ExitStack() as stack:
        for module in (crops, tops):
            stack.enter_context(mock.patch.object(module, "channels", more))
        stack.enter_context(mock.patch.object(network, "channel_names", return_value=names))
        return work()


def figures(left_out: bool, strength: float, cities: Sequence[str] = CITIES) -> list[str]:
    shared_model = None if left_out else trained(None, strength)
    found = []
    for city in cities:
        model = shared_model or trained(city, strength)
        score = scored(model, examples(test_tiles(city)), naip.BANDS).to_dict()
        found += [f"{score['f']:.3f}", f"{score['count_ratio']:.2f}"]
    return found


def rows() -> Iterator[list[str]]:
    usual = detect.LearnedSettings().augment
    for strength in STRENGTHS:
        yield ["Without the city", f"{strength:g}", *figures(True, strength)]
    yield ["With the city", f"{usual:g}", *figures(False, usual)]
    yield [
        "With it, and blob inputs",
        f"{usual:g}",
        *with_scale_space(lambda: figures(False, usual)),
    ]


def header(cities: Sequence[str]) -> list[str]:
    return [f"{city}, {name}" for city in cities for name in ("F", "count ratio")]


def others() -> None:
    usual, names = detect.LearnedSettings().augment, ("With the city", "Without the city")
    found = ([name, *figures(bool(k), usual, OTHERS)] for k, name in enumerate(names))
    print_table(["Trained", *header(OTHERS)], found)


if __name__ == "__main__":
    shared.require()
    print_table(["Trained", "`learned.augment`", *header(CITIES)], rows())
    others()
