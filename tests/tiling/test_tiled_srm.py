import geopandas as gpd
import numpy as np
import pytest
import shapely
import torch
from skimage.measure import label, regionprops

from tests.helpers import read
from treegpu import srm
from treegpu.tiling.seams import Seams, pieces
from treegpu.tiling.windows import Needs, cut


def crowns(run):
    return gpd.read_file(run.out / "trees.gpkg", layer="crowns")


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("seed", range(3))
def test_regions_across_any_number_of_seams_come_out_whole(seed, connectivity):
    mask = np.random.default_rng(seed).random((37, 45)) < (0.6 if connectivity == 4 else 0.4)
    seams, found = Seams(), []
    for tile in cut(mask.shape, 8, Needs(2, 0)):
        ids = label(mask[tile.padded.slices], connectivity=connectivity // 4)
        own = pieces(tile.ringed(ids), tile.core, mask.shape, connectivity)
        found += seams.add(own, tile.core, mask.shape)
    shapes, sums = (np.concatenate(own, -1) for own in zip(*found, strict=True))
    expected = [
        (r.area, *np.add(r.centroid, 0.5))
        for r in regionprops(label(mask, connectivity=connectivity // 4))
    ]
    ours = np.array([sums[0], sums[1] / sums[0], sums[2] / sums[0]]).T
    np.testing.assert_allclose(
        sorted(ours.round(6).tolist()), sorted(np.round(expected, 6).tolist())
    )
    np.testing.assert_allclose(shapely.area(shapes), sums[0])


@pytest.mark.parametrize(
    "keys",
    [{}, {"crowns__split": False}, {"srm__scale": 2.5, "srm__rotation_deg": 30}],
    ids=["plain", "unsplit", "turned"],
)
def test_tiles_give_the_whole_scenes_map_and_crowns(treegpu, files, keys):
    whole, tiled = (treegpu("srm", **files, **keys, tile_px=side) for side in (None, 70))
    differs = (read(whole.out / "classes.tif") != read(tiled.out / "classes.tif"))[0]
    row, col = np.indices(differs.shape)
    seam = ((row + 2) % 70 < 4) | ((col + 2) % 70 < 4)
    assert tiled.summary["energy"] == pytest.approx(whole.summary["energy"], rel=0.002)
    assert differs.mean() < 0.003
    assert differs[seam].mean() <= differs[~seam].mean() + 0.001
    assert tiled.summary["accuracy"]["pixels"] == whole.summary["accuracy"]["pixels"]
    a, b = crowns(whole), crowns(tiled)
    assert b.tree_id.is_unique
    assert b.is_valid.all()
    assert len(b) == pytest.approx(len(a), abs=1)
    assert b.union_all().area == pytest.approx(b.area_m2.sum())
    assert b.area_m2.max() == pytest.approx(a.area_m2.max(), rel=0.02)


def test_the_reported_energy_is_that_of_the_stitched_map(treegpu, files, scene, statistics):
    run = treegpu("srm", **files, tile_px=100)
    expected = srm.energy(read(run.out / "classes.tif")[0], scene.image, statistics, pan=scene.pan)
    assert run.summary["energy"] == pytest.approx(float(expected), rel=1e-5)
    scored = treegpu("assess", result=run.out, reference=files["reference"], tile_px=64)
    assert scored.summary["accuracy"] == run.summary["accuracy"]


def test_the_worker_count_changes_nothing(treegpu, files):
    alone, shared = (treegpu("srm", **files, tile_px=128, workers=count) for count in (None, 2))
    np.testing.assert_array_equal(read(alone.out / "classes.tif"), read(shared.out / "classes.tif"))
    assert crowns(alone).geometry.equals(crowns(shared).geometry)


def test_running_out_of_memory_halves_the_tiles_and_a_large_scene_gets_insets(
    treegpu, files, monkeypatch
):
    whole, posterior = treegpu("srm", **files), srm.posterior

    def cramped(labels, *arguments, **named):
        if labels.numel() > 45_000:
            raise torch.OutOfMemoryError
        return posterior(labels, *arguments, **named)

    monkeypatch.setattr(srm, "posterior", cramped)
    monkeypatch.setattr("treegpu.report.overview._SIDE", 100)
    monkeypatch.setattr("treegpu.report.overview._INSET", 20)
    run = treegpu("srm", **files, crowns__diameter_m=4)
    assert run.summary["crown_area_m2"] == whole.summary["crown_area_m2"]
    assert (run.out / "report.html").read_text().count("From row") == 3
