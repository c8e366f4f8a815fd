"""SEBS beside the same equations in NumPy, on four million pixels."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from benchmarks import water_cases
from benchmarks.measure import Race, race, timed
from treegpu import water
from treegpu.ops.devices import chunks

PIXELS = 2**22
AIR = water.Air(300.0, 1500.0, 87_000.0, 3.0, 10.0, 10.0)


def races(device: torch.device) -> Iterator[Race]:
    skin, available, canopy = water_cases.fields(PIXELS)
    # Sorted, so that the peer can skip the stable functions in most of its blocks.
    order = np.argsort(skin)
    arrays = [own[order] for own in (skin, available, *vars(canopy).values())]

    def block(part: slice, results: np.ndarray) -> None:
        skin, available, *canopy = (own[part] for own in arrays)
        found = water_cases.plain_sebs(skin, available, AIR, water.Canopy(*canopy))
        for row, own in zip(results, found, strict=True):
            row[part] = own

    def theirs() -> np.ndarray:
        results = np.empty((7, PIXELS), np.float32)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda part: block(part, results), chunks(PIXELS, 2**16)))
        return results

    first, second, *rest = (torch.from_numpy(own).to(device) for own in arrays)
    peer, canopy = timed(theirs)[2], water.Canopy(*rest)
    yield race(
        "SEBS, 2048²",
        "NumPy in float32, in blocks",
        peer,
        lambda: water.sebs(first, second, AIR, canopy),
    )
