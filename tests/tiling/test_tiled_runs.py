import os
import subprocess
import sys
import threading
import time

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import pytest
import shapely
import torch
from affine import Affine
from scipy.spatial import KDTree

from benchmarks import naip
from tests.helpers import read, rewrite
from treegpu import detect, synthetic
from treegpu.io.grid import Window
from treegpu.io.raster import Raster
from treegpu.io.trees import TreeWriter
from treegpu.jobs.demo import write_scene
from treegpu.jobs.run import WORK
from treegpu.ops.moments import Moments
from treegpu.tiling.executors import cluster
from treegpu.tiling.windows import Needs, cut


@pytest.fixture(scope="module")
def park(tmp_path_factory):
    """A 480 by 600 scene with a slanted corner of untagged fill."""
    folder = tmp_path_factory.mktemp("park")
    files = write_scene(folder, synthetic.draw_scene((120, 150), seed=1))
    pan = read(files["pan"])
    pan[:, np.add(*np.indices(pan.shape[1:])) < 190] = 0
    pan = rewrite(files["pan"], folder / "cut.tif", pan)
    return {
        "image": files["image"],
        "pan": pan,
        "feature": "-brightness",
        "crown_diameter_m": "[3,10]",
    }


def assert_same_trees(first, second):
    a, b = (gpd.read_file(run.out / "trees.gpkg", layer="trees") for run in (first, second))
    distance, partner = KDTree(b.get_coordinates()).query(a.get_coordinates())
    assert len(a) == len(b) > 100
    assert distance.max() < 0.01 * 0.5
    np.testing.assert_allclose(a.diameter_m, b.diameter_m[partner], rtol=0.01)
    assert b.tree_id.tolist() == list(range(1, len(b) + 1))
    assert first.summary["area_m2"] == pytest.approx(second.summary["area_m2"])


def test_cores_cover_a_scene_once_within_aligned_halos():
    seen = np.zeros((100, 230), int)
    for tile in cut(seen.shape, 48, Needs(halo=10, bytes_a_pixel=1, align=8)):
        seen[tile.padded.slices][tile.inner] += 1
        assert tile.padded.left % 8 == tile.padded.top % 8 == 0
        assert tile.padded.left <= max(0, tile.core.left - 10)
    assert (seen == 1).all()


def test_the_moments_of_parts_add_up_to_numpys():
    image = np.random.default_rng(0).normal(500, 3, (3, 20, 30))
    image[1, :5] = np.nan
    parts = [Moments.of(torch.tensor(image[:, rows])) for rows in np.s_[:3, 3:11, 11:]]
    total = parts[0] + parts[1] + parts[2]
    np.testing.assert_allclose(total.cov, np.cov(image[:, 5:].reshape(3, -1), bias=True))


def test_windows_equal_the_whole_file_with_untagged_fill(files, tmp_path):
    values = np.random.default_rng(0).integers(0, 3, (1, 40, 50)).astype("u2")
    values[:, :25, :18] = values[:, 30:34, 20:45] = 0
    raster = Raster.open(rewrite(files["pan"], tmp_path / "a.tif", values), "image")
    whole = raster.read()
    assert np.isnan(whole[0, :25, :18]).all()
    assert np.isfinite(whole[0, 31, 25:40]).any()
    for window in (Window(5, 5, 9, 9), Window(20, 10, 12, 25), Window(0, 30, 40, 20)):
        np.testing.assert_array_equal(raster.read(window), whole[:, *window.slices])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"outlines": "grown", "feature": "-pc1"},
        {"method": "templates"},
        {"method": "maxima", "maxima__window": "blocks"},
    ],
    ids=["blobs", "grown", "templates", "maxima"],
)
def test_detection_is_the_same_tiled_as_whole(treegpu, park, keys):
    whole = treegpu("detect", **park | keys)
    for side in (150, 256):
        assert_same_trees(whole, treegpu("detect", **park | keys, tile_px=side))


def test_regions_and_references_span_tiles(treegpu, park, tmp_path):
    plot = shapely.Point(500_080, 5_799_920).buffer(70)
    gpd.GeoSeries([plot], crs=32631).to_file(tmp_path / "plot.gpkg")
    whole = treegpu("detect", **park, regions=tmp_path / "plot.gpkg")
    tiled = treegpu(
        "detect",
        **park,
        regions=tmp_path / "plot.gpkg",
        tile_px=200,
        reference=whole.out / "trees.gpkg",
    )
    assert tiled.summary["accuracy"]["f"] == 1
    first, second = (pd.read_csv(run.out / "regions.csv") for run in (whole, tiled))
    pd.testing.assert_frame_equal(first, second[first.columns], rtol=1e-3)


def test_sharpening_is_the_same_tiled_as_whole(treegpu, park):
    whole, tiled = (
        treegpu("sharpen", image=park["image"], pan=park["pan"], tile_px=side)
        for side in (None, 130)
    )
    np.testing.assert_allclose(
        read(tiled.out / "sharpened.tif"), read(whole.out / "sharpened.tif"), atol=0.01
    )


def test_trees_are_streamed_in_batches(treegpu, park, monkeypatch):
    whole = treegpu("detect", **park)
    monkeypatch.setattr("treegpu.io.layers._BATCH", 10)
    monkeypatch.setattr("treegpu.report.overview._SIDE", 200)
    tiled = treegpu("detect", **park, tile_px=256)
    assert_same_trees(whole, tiled)
    assert (tiled.out / "report.html").read_text().count("from row") == 2 * 3


def test_running_out_of_memory_quarters_the_tile(treegpu, park, monkeypatch):
    whole, find_trees = treegpu("detect", **park), detect.find_trees

    def cramped(image, *arguments, **named):
        if image[0].numel() > 200_000:
            raise torch.OutOfMemoryError
        return find_trees(image, *arguments, **named)

    monkeypatch.setattr(detect, "find_trees", cramped)
    assert_same_trees(whole, treegpu("detect", **park))


def test_two_local_workers_change_nothing(treegpu, park):
    assert_same_trees(treegpu("detect", **park), treegpu("detect", **park, tile_px=256, workers=2))


def test_a_local_cluster_listens_on_loopback_only(tmp_path):
    with cluster(1, None, "cpu", tmp_path):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        addresses = {
            c.laddr.ip for own in family for c in own.net_connections() if c.status == "LISTEN"
        }
    assert addresses == {"127.0.0.1"}


def wait_for_tiles(out, count):
    deadline = time.monotonic() + 90
    while len(list(out.glob(f"{WORK}/*/detecting*.npz"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_run_survives_the_death_of_a_worker(treegpu, park, tmp_path):
    from distributed import Client, LocalCluster

    address = "127.0.0.1:0"
    options = {
        "dashboard_address": address,
        "worker_dashboard_address": address,
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as own,
        Client(own) as client,
    ):
        victim, left = psutil.Process(next(iter(client.run(os.getpid).values()))), []

        def kill():
            wait_for_tiles(tmp_path / "out", 4)
            victim.kill()
            left.append(not (tmp_path / "out/summary.json").exists())

        killer = threading.Thread(target=kill)
        killer.start()
        run = treegpu(
            "detect", **park, tile_px=80, scheduler=own.scheduler_address, out=tmp_path / "out"
        )
        killer.join()
    assert left == [True]
    assert_same_trees(treegpu("detect", **park), run)


def test_a_killed_run_goes_on_to_the_identical_result(treegpu, park, tmp_path):
    keys = {**park, "tile_px": 80, "out": tmp_path / "out"}
    words = [sys.executable, "-m", "treegpu", "detect", *(f"{k}={v}" for k, v in keys.items())]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
        wait_for_tiles(keys["out"], 5)
        process.kill()
    assert not (keys["out"] / "trees.gpkg").exists()
    resumed, straight = treegpu("detect", **keys), treegpu("detect", **park, tile_px=80)
    assert resumed.summary["tiles"]["resumed"] >= 5
    assert sorted(path.name for path in resumed.out.iterdir()) == resumed.summary["files"]
    assert gpd.read_file(resumed.out / "trees.gpkg", layer="crowns").equals(
        gpd.read_file(straight.out / "trees.gpkg", layer="crowns")
    )


@pytest.mark.parametrize("change", ["nothing", "setting", "file"])
def test_tiles_are_reused_only_for_the_same_inputs(treegpu, park, tmp_path, monkeypatch, change):
    keys = {
        **park,
        "pan": rewrite(park["pan"], tmp_path / "pan.tif"),
        "tile_px": 300,
        "out": tmp_path / "out",
    }
    earlier = treegpu("detect", **keys, threshold=0.4).out / "trees.gpkg"
    before = earlier.read_bytes()

    def fail(writer):
        raise KeyboardInterrupt if change == "nothing" else OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(TreeWriter, "close", fail)
        assert treegpu.call("detect", **keys, overwrite=True).code in (2, 130)
    assert earlier.read_bytes() == before
    if change == "file":
        rewrite(park["pan"], keys["pan"], read(park["pan"])[:, ::-1])
    run = treegpu(
        "detect", **keys, overwrite=True, min_distance_m=5 if change == "setting" else None
    )
    assert (run.summary["tiles"]["resumed"] > 0) == (change == "nothing")
    assert ("tiles are not used" in run.stderr) == (change != "nothing")


def test_fit_reads_only_the_labelled_tiles_of_a_large_scene(treegpu, park, tmp_path, monkeypatch):
    plot = shapely.box(500_110, 5_799_805, 500_290, 5_799_890)
    gpd.GeoSeries([plot], crs=32631).to_file(tmp_path / "plot.gpkg")
    keys = {**park, "regions": tmp_path / "plot.gpkg"}
    labels = treegpu("detect", **keys).out
    monkeypatch.setattr("treegpu.jobs.fit._TILE_PX", 200)
    run = treegpu("fit", **keys, reference=labels, verify=False)
    assert run.summary["accuracy"]["f"] > 0.95
    assert "fit uses" not in run.stderr
    monkeypatch.setattr("treegpu.jobs.fit._MAX_PIXELS", 200_000)
    assert "fit uses 1 of 2 tiles" in treegpu("fit", **keys, reference=labels, verify=False).stderr


def test_real_imagery_gives_the_same_blobs_in_any_tiles(treegpu, park, data, tmp_path):
    mosaic = rewrite(
        park["pan"],
        tmp_path / "a.tif",
        naip.mosaic(),
        transform=Affine(0.6, 0, 4e5, 0, -0.6, 3.8e6),
    )
    assert_same_trees(
        *(
            treegpu("detect", image=mosaic, bands="[r,g,b,n]", method="blobs", tile_px=side)
            for side in (2048, 700)
        )
    )
