"""What the public functions make of the arrays and arguments that callers have at hand."""

from datetime import datetime

import numpy as np
import pytest
import shapely
import torch
from affine import Affine
from scipy import ndimage

from treegpu import InputError, accuracy, detect, green, srm, synthetic, water

SCENE = synthetic.draw_scene((12, 15), seed=2)
STATISTICS = srm.estimate_statistics(*synthetic.draw_scene((48, 48), seed=2).samples())
COARSE, PAN, TRUTH = SCENE.image.round(), SCENE.pan.round(), SCENE.truth
FINE = np.kron(COARSE, np.ones((4, 4), "f4"))
WARM = (290 + PAN % 20).astype("f4")
BANDS = ("blue", "green", "red", "nir")
AIR, CANOPY = water.Air(300, 1500, 87_000, 3, 10, 10), water.Canopy(1, 0.5, 2)
IDS = green.segment(PAN, 20).numpy()
LEARNED = detect.DetectSettings(method="learned")

# All values are whole and positive, so that every form holds them exactly.
FORMS = {
    "uint16": lambda a: a.astype("u2"),
    "uint16 tensor": lambda a: torch.from_numpy(a.astype("u2")),
    "big-endian": lambda a: a.astype(">f4"),
    "reversed strides": lambda a: np.flip(np.flip(a).copy()),
    "column-major": np.asfortranarray,
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "masked": lambda a: np.ma.array(a, mask=False),
    "with gradients": lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
    "lists": lambda a: a.astype(int).tolist(),
}
CALLS = {
    "find_trees": lambda f: detect.find_trees(f(FINE), 0.5, bands=np.array(BANDS)).score,
    "sharpen": lambda f: detect.sharpen(f(FINE), f(PAN)),
    "Template": lambda f: detect.Template(f(PAN[:5, :5]), 0.5).values,
    "Example": lambda f: (
        detect.Example(f(PAN), 1, [], labelled=f(TRUTH == 1)).as_tensors().labelled
    ),
    "super_resolve": lambda f: srm.super_resolve(f(COARSE), STATISTICS, pan=f(PAN)).labels,
    "energy": lambda f: srm.energy(f(TRUTH), f(COARSE), STATISTICS),
    "estimate_statistics": lambda f: srm.estimate_statistics({"a": f(COARSE.reshape(4, -1))}).cov,
    "find_crowns": lambda f: (
        srm.find_crowns(f(TRUTH == 1), 0.5, brightness=f(PAN), valid=f(PAN.min() < PAN)).ids
    ),
    "segment": lambda f: green.segment(f(PAN), 40, borders=f(TRUTH), finer=f(IDS)),
    "describe": lambda f: green.describe(f(IDS), {"a": f(PAN)}, 1).features["std.a"],
    "map_green": lambda f: green.map_green(f(FINE), 1, bands=BANDS, roads=f(TRUTH == 2)).labels,
    "sample_counts": lambda f: green.sample_counts(f(IDS), f(TRUTH), int(TRUTH.max())),
    "corridors": lambda f: green.corridors(f(TRUTH), 1, 4),
    "change": lambda f: green.change(f(TRUTH), f(np.roll(TRUTH, 3))),
    "ErrorMatrix": lambda f: accuracy.ErrorMatrix.of(f(TRUTH), f(TRUTH), STATISTICS.names).counts,
    "Agreement": lambda f: accuracy.Agreement.of(f(PAN), f(WARM)).to_dict()["rmse"],
    "emissivity": lambda f: water.emissivity(np.zeros_like(WARM), f(TRUTH), 10),
    "split_window": lambda f: water.split_window(f(WARM), f(WARM - 1), 0.97, 0.98, f(TRUTH)),
    "single_channel": lambda f: water.single_channel(f(WARM // 30), f(WARM), 0.97, f(TRUTH), 10),
    "sebs": lambda f: water.sebs(f(WARM), f(WARM + 100), AIR, CANOPY).latent_w_m2,
    "group_rows": lambda f: water.group_rows(f(np.argwhere(np.ones((3, 9))) * (5, 2))),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_form_of_array_gives_the_same(name):
    plain = CALLS[name](lambda a: a)
    for form, convert in FORMS.items():
        np.testing.assert_allclose(CALLS[name](convert), plain, rtol=1e-5, err_msg=form)


def test_masked_pixels_are_nodata():
    hidden = np.zeros(FINE.shape, bool)
    hidden[..., :30] = True
    masked = np.ma.array(np.where(hidden, 0, FINE).astype("u2"), mask=hidden)
    labels = green.map_green(masked, 0.5, bands=BANDS, rules="default").labels
    assert np.array_equal(labels == 0, hidden[0])
    assert detect.find_trees(masked, 0.5, bands=BANDS).col.min() >= 30
    assert np.array_equal(green.change(np.ma.array(TRUTH, mask=hidden[0]), TRUTH) == 0, hidden[0])


def test_gaps_stay_out_of_a_segments_statistics():
    gappy = np.where(np.indices(PAN.shape).sum(0) % 3, PAN, np.nan)
    ids = 1 + np.indices(PAN.shape)[1] // 6
    found = green.describe(ids, {"a": gappy}, 1).features
    peers = ndimage.mean, ndimage.standard_deviation, ndimage.minimum, ndimage.maximum
    known = np.isfinite(gappy)
    for name, peer in zip(("mean", "std", "min", "max"), peers, strict=True):
        expected = peer(gappy[known], ids[known] - 1, np.arange(ids.max()))
        np.testing.assert_allclose(found[f"{name}.a"], expected, rtol=1e-5)


def test_gaps_are_no_canopy_and_leave_scores_alone():
    canopy, chance = np.full((20, 30), np.nan), np.full((20, 30), 0.75)
    canopy[4:12, 5:13], chance[5, 6] = 1, np.nan
    crowns = srm.find_crowns(canopy, 1, probability=chance)
    assert (crowns.area_m2.tolist(), crowns.score.tolist()) == ([64], [pytest.approx(0.75, 1e-4)])


def test_a_callers_autocast_changes_nothing():
    plain = detect.find_trees(FINE, 0.5, bands=BANDS, settings=LEARNED)
    with torch.autocast("cpu"):
        found = detect.find_trees(FINE, 0.5, bands=BANDS, settings=LEARNED)
    assert len(plain)
    torch.testing.assert_close(found.score, plain.score)


def test_results_become_frames():
    place = Affine(0.5, 0, 100, 0, -0.5, 900)
    trees = detect.find_trees(FINE, 0.5, bands=BANDS)
    crowns = trees.crowns_to_geodataframe(place, pixel_size_m=0.5)
    np.testing.assert_allclose(crowns.area, np.pi * trees.diameter_m**2 / 4, rtol=1e-5)
    assert crowns.centroid.distance(trees.to_geodataframe(place)).max() < 1e-6
    assert trees[-1].to_geodataframe().score.tolist() == [trees.score[-1]]
    np.testing.assert_array_equal(accuracy.Objects.of(crowns).score, trees.score)
    segments = green.describe(IDS, {"a": PAN}, 0.5).to_geodataframe(place)
    np.testing.assert_allclose(segments.area, segments.area_m2)


def test_unnamed_bands_may_be_none():
    assert torch.equal(detect.feature(FINE, "pc1", (None,) * 4), detect.feature(FINE, "pc1"))


EXAMPLE = detect.Example(PAN, 0.5, SCENE.trees[:, :2])
MISTAKES = {
    "array of numbers": lambda: detect.find_trees("scene.tif", 0.5),
    "give a Model": lambda: detect.find_trees(PAN, 0.5, model="rgbn"),
    "give a DetectSettings": lambda: detect.find_trees(PAN, 0.5, settings={"method": "blobs"}),
    "give a SrmSettings": lambda: srm.super_resolve(COARSE, STATISTICS, settings={"lam": 0.5}),
    "give a ClassStatistics": lambda: srm.super_resolve(COARSE, "classes.yaml"),
    "one word": lambda: green.map_green(FINE, 0.5, bands="bgrn"),
    r"\(trees, 2\)": lambda: detect.fit([detect.Example(PAN, 0.5, np.ones((4, 3)))]),
    "diameter_m has shape": lambda: detect.fit([detect.Example(PAN, 0.5, [(4, 2)], np.ones(3))]),
    "choose f or crossing": lambda: detect.fit([EXAMPLE], criterion="best"),
    "from_gdal": lambda: green.describe(IDS, {}, 1).to_geodataframe((0, 1, 0, 0, 0, -1)),
    "a has shape": lambda: green.describe(IDS, {"a": PAN.T}, 1),
    "fractions": lambda: green.corridors(PAN / 7, 1, 4),
    "samples are out of range": lambda: green.sample_counts(IDS, TRUTH, 1),
    "segments of map_green": lambda: green.classify(
        green.describe(IDS, dict(zip(BANDS, FINE, strict=True)), 1), green.preset("default")
    ),
    "shapely geometries": lambda: accuracy.Objects.of(np.ones((3, 2))),
    "one score": lambda: accuracy.Objects.of(shapely.points(np.ones((3, 2))), [1, 2]),
    "no zone": lambda: detect.sun_position(datetime.fromisoformat("2020-06-01T12:00"), 5, 52),
    "choose 6, 10 or 11": lambda: water.emissivity(0.5, 0.1, 7),
    "choose 6 or 10": lambda: water.single_channel(10, 300, 0.98, 1, 11),
    "one grid": lambda: water.sebs(WARM, WARM.T, AIR, CANOPY),
    "vapour pressure": lambda: water.sebs(310, 450, water.Air(300, 1.5, 9e4, 3, 9, 9), CANOPY),
    "vapour_kpa": lambda: water.Day(water.Sun(50, 187), 100, 100, 21, 12, 1400, 2, 22),
    "max_c": lambda: water.Day(water.Sun(50, 187), 100, 100, 294, 285, 1.4, 2, 22),
}


@pytest.mark.parametrize("remedy", MISTAKES)
def test_a_mistake_names_its_remedy(remedy):
    with pytest.raises(InputError, match=remedy):
        MISTAKES[remedy]()
