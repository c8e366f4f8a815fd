from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch

from tests.detect.groves import overlap_area
from treegpu import detect
from treegpu.detect import outlines

PIXEL_M, SHAPE = (0.5, 0.25), (120, 200)


def scattered(seed, count):
    rng = np.random.default_rng(seed)
    row, col = torch.tensor(rng.uniform(1, np.subtract(SHAPE, 1), (count, 2))).T
    diameter_m = torch.tensor(rng.uniform(3, 9, count))
    return detect.Trees(torch.zeros(count, dtype=torch.int64), row, col, diameter_m, diameter_m)


def polygons(trees):
    return trees.crowns_to_geodataframe(pixel_size_m=PIXEL_M).geometry.to_numpy()


@pytest.mark.parametrize("seed", range(4))
def test_any_outlines_end_up_apart_and_on_the_image(seed):
    trees = scattered(seed, 150)
    radii = trees.diameter_m[:, None] * torch.tensor(
        np.random.default_rng(seed).uniform(0.3, 0.7, (150, 32))
    )
    assert overlap_area(polygons(replace(trees, radii_m=radii))) > 100
    radii = outlines.clip_to_image(outlines.separate(radii, trees, PIXEL_M), trees, PIXEL_M, SHAPE)
    shapes = polygons(replace(trees, radii_m=radii))
    assert overlap_area(shapes) < 1e-6
    assert shapely.box(0, 0, *SHAPE[::-1]).contains(shapes).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_cover_of_circles_is_the_area_of_their_union_on_the_image(seed):
    trees = scattered(seed, 120)
    trees = trees[detect.trees.suppress_neighbours(trees, PIXEL_M, 0, 0.6)]
    union = shapely.union_all(polygons(trees)) & shapely.box(0, 0, *SHAPE[::-1])
    covered_m2 = float(outlines.covered_m2(trees, PIXEL_M, SHAPE).sum())
    assert covered_m2 == pytest.approx(union.area * np.prod(PIXEL_M), rel=0.01)
