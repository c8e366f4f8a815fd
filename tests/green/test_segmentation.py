import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.feature import graycomatrix, graycoprops
from skimage.measure import label, regionprops

from treegpu import InputError, green
from treegpu.green import segmentation


def patches(seed, shape=(40, 52), bands=3):
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=(bands, *shape)), (0, 2, 2))
    return 500 + 40 * np.round(8 * smooth) + rng.normal(0, 3, smooth.shape)


def perimeter(mask):
    return sum(np.abs(np.diff(np.pad(mask, 1).astype(int), axis=axis)).sum() for axis in (0, 1))


def direct_h(image, mask, weights, shape, compactness):
    n, length = mask.sum(), perimeter(mask)
    box = 2 * sum(np.ptp(own) + 1 for own in np.nonzero(mask))
    form = compactness * length * n**0.5 + (1 - compactness) * n * length / box
    return (1 - shape) * n * np.dot(weights, image[:, mask].std(1)) + shape * form


def costs(image, ids, *options, zones=None):
    """What each merge of two neighbours would cost, from their pixels."""
    zones = np.zeros_like(ids) if zones is None else zones
    pairs = set()
    for own, zone in ((ids, zones), (ids.T, zones.T)):
        met = (own[1:] != own[:-1]) & (own[1:] * own[:-1] > 0) & (zone[1:] == zone[:-1])
        pairs |= {tuple(sorted(pair)) for pair in zip(own[1:][met], own[:-1][met], strict=True)}
    h = {k: direct_h(image, ids == k, *options) for k in np.unique(ids[ids > 0])}
    return {(a, b): direct_h(image, np.isin(ids, (a, b)), *options) - h[a] - h[b] for a, b in pairs}


@pytest.mark.parametrize("seed", range(4))
def test_segments_are_connected_nest_and_cannot_merge_further(seed, device):
    rng, image = np.random.default_rng(seed), patches(seed)
    image[:, 10:14, 5:30] = np.nan
    zones = (np.add(*np.indices(image.shape[1:])) > 45) * (seed % 2)
    options = rng.uniform(0, 2, 3), rng.uniform(0, 0.9), rng.uniform()
    keys = dict(zip(("weights", "shape", "compactness"), options, strict=True), borders=zones)
    tensor = torch.tensor(image, dtype=torch.float32, device=device)
    fine = green.segment(tensor, 12, **keys)
    coarse = green.segment(tensor, 30, finer=fine, **keys).cpu().numpy()
    fine = fine.cpu().numpy()
    assert 5 < coarse.max() < fine.max() < 600
    assert len(np.unique([fine.ravel(), coarse.ravel()], axis=1).T) == fine.max() + 1
    for ids, scale in ((fine, 12), (coarse, 30)):
        np.testing.assert_array_equal(ids, label(ids, connectivity=1))
        np.testing.assert_array_equal(ids == 0, np.isnan(image[0]))
        assert not set(ids[zones == 1]) & set(ids[zones == 0]) - {0}
        assert min(costs(image, ids, *options, zones=zones).values()) > 0.999 * scale**2


def test_it_equals_mutual_merging_by_brute_force():
    image, options = patches(5, (9, 11), 2), ([1, 0.5], 0.2, 0.4)
    ids = np.arange(1, 100).reshape(9, 11)
    while cheap := {k: v for k, v in costs(image, ids, *options).items() if v < 15**2}:
        best = {k: min((p for p in cheap if k in p), key=cheap.get) for p in cheap for k in p}
        for a, b in (pair for pair in cheap if best[pair[0]] == pair == best[pair[1]]):
            ids[ids == b] = a
    found = green.segment(image, 15, weights=[1, 0.5], shape=0.2, compactness=0.4)
    assert 2 < found.max() < 30
    np.testing.assert_array_equal(found, label(ids, connectivity=1))


@pytest.mark.parametrize("shape", [0, 0.1])
@pytest.mark.parametrize("size", [(32, 32), (256, 256), (1, 4096)])
def test_a_flat_image_takes_a_logarithmic_number_of_rounds(monkeypatch, size, shape):
    results, merge = [], segmentation.merge
    monkeypatch.setattr(segmentation, "merge", lambda *a: results.append(merge(*a)) or results[0])
    assert green.segment(np.ones(size), 1e4, shape=shape).max() == 1
    assert results[0][1] < 3.5 * math.log2(math.prod(size))


def test_a_tile_breaks_ties_as_its_scene_does():
    image = np.round(patches(1, (120, 150), 1) / 40) * 40
    whole = green.segment(image, 4).numpy()[50:100, 70:130]
    part = green.segment(image[:, 21:, 33:], 4, origin=(21, 33)).numpy()[29:79, 37:97]
    assert ((whole[1:] == whole[:-1]) == (part[1:] == part[:-1])).mean() > 0.995


def test_features_equal_a_direct_computation(device):
    image = patches(2)
    image[:, :5, :9] = np.nan
    tensor = torch.tensor(image, dtype=torch.float32, device=device)
    ids = green.segment(tensor, 20)
    found = green.describe(ids, {"red": tensor[0], "nir": tensor[1]}, 0.5)
    ids, own = ids.cpu().numpy(), {k: v.cpu().numpy() for k, v in found.features.items()}
    odd = found.relative_border(torch.arange(len(found), device=device) % 2 == 0).cpu()
    for k, region in enumerate(regionprops(ids)):
        mask = ids == k + 1
        red, nir = image[:2, mask]
        low, high = np.sort(region.inertia_tensor_eigvals) + 1 / 12
        expected = {
            "mean.red": red.mean(), "std.nir": nir.std(), "min.red": red.min(),
            "max.nir": nir.max(), "ndvi": (nir - red).mean() / (nir + red).mean(),
            "area_m2": mask.sum() / 4, "perimeter_m": perimeter(mask) / 2,
            "compactness": 16 * mask.sum() / perimeter(mask) ** 2,
            "elongation": (high / low) ** 0.5,
        }  # fmt: skip
        assert {n: own[n][k] for n in expected} == pytest.approx(expected, rel=1e-4, abs=1e-4)
        others = (ids % 2 == 1) & ~mask
        shared = (perimeter(mask) + perimeter(others) - perimeter(mask | others)) / 2
        assert odd[k] == pytest.approx(shared / perimeter(mask))


def test_homogeneity_is_scikit_images_on_rectangles():
    levels = (patches(3, bands=1)[0] / 12).astype("u1")
    ids = 1 + np.add.outer(2 * (np.arange(40) >= 13), np.arange(52) >= 30)
    found = green.describe(ids, {}, 1, grey_levels=levels).features["homogeneity"]
    for own, place in zip(found, ndimage.find_objects(ids), strict=True):
        matrix = graycomatrix(levels[place], [1], np.arange(4) * np.pi / 4, symmetric=True)
        assert own == pytest.approx(graycoprops(matrix.sum(3, keepdims=True), "homogeneity").item())


def test_the_cost_of_merges_reads_nothing_back():
    table, edges = torch.ones(11, 6, device="meta"), torch.ones(9, dtype=int, device="meta")
    keys = segmentation._Criterion(4, 0.1, 0.5).keys(table, edges, edges, edges.int(), edges.int())
    assert keys.shape == (9,)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scale": 0}, "scale=0"),
        ({"scale": 5, "weights": [1]}, "a weight for each band"),
        ({"scale": 5, "weights": [0, 0, 0]}, "not all 0"),
        ({"scale": 5, "shape": 1}, "shape=1"),
        ({"scale": 5, "borders": np.ones((2, 2))}, "one grid"),
    ],
)
def test_mistakes_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        green.segment(patches(0), **keys)
