"""Grids that do not nest, trees as the only samples, and real Sentinel-2."""

import json

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from affine import Affine

from tests.helpers import read, rewrite
from treegpu import synthetic
from treegpu.io.grid import Grid
from treegpu.io.raster import resample
from treegpu.jobs.demo import write_scene


@pytest.mark.parametrize(("ratio", "shift_m"), [(4, 3.25), (4.015, 0), (4.015, -1.9)])
def test_pan_is_aligned_by_its_transform(treegpu, files, scene, tmp_path, ratio, shift_m):
    with rasterio.open(files["pan"]) as file:
        source = Grid(file.shape, file.transform, file.crs)
    moved = Affine.translation(-2 * shift_m, -2 * shift_m) @ Affine.scale(4 / ratio)
    target = source.derived(moved, (205, 255))
    values = resample(scene.pan[None], source, target, "nearest")
    pan = rewrite(files["pan"], tmp_path / "pan.tif", values, transform=target.transform)
    run = treegpu("srm", **{**files, "pan": pan}, srm__lam_pan=0.2)
    assert run.summary["scale"] == ratio
    assert run.summary["accuracy"]["kappa"] > 0.93


@pytest.mark.parametrize("scale", [2, 2.5, 6])
def test_a_scale_may_differ_from_pans(treegpu, files, scale):
    run = treegpu("srm", **files, srm__scale=scale)
    assert read(run.out / "classes.tif").shape == (1, 48 * scale, 60 * scale)
    assert run.summary["accuracy"]["kappa"] > run.summary["maximum_likelihood_accuracy"]["kappa"]


def test_the_grid_turns_clockwise_with_the_rows(treegpu, tmp_path):
    files = write_scene(
        tmp_path / "in", synthetic.draw_vineyard((30, 30), azimuth_deg=25, spacing_m=4.3)
    )
    keys = {**files, "pan": None, "preset": "vineyard", "srm__elongation": 6}
    right, wrong = (treegpu("srm", **keys, srm__rotation_deg=turn) for turn in (25, -25))
    assert right.summary["accuracy"]["kappa"] > 0.8 > wrong.summary["accuracy"]["kappa"]
    assert right.summary["area_m2"] == pytest.approx(3600, rel=0.002)
    with rasterio.open(right.out / "classes.tif") as file:
        assert np.degrees(np.arctan2(-file.transform.b, -file.transform.e)) == pytest.approx(25)


def test_trees_alone_are_enough(treegpu, files, tmp_path):
    features = gpd.read_file(files["training"])
    features[features["class"] == "tree"][["geometry"]].to_file(tmp_path / "trees.gpkg")
    run = treegpu("srm", **{**files, "training": tmp_path / "trees.gpkg"})
    assert run.summary["accuracy"]["classes"] == ["tree", "other"]
    assert run.summary["accuracy"]["kappa"] > 0.75
    again = treegpu("srm", **{**files, "training": None}, statistics=run.out / "statistics.json")
    np.testing.assert_array_equal(read(again.out / "classes.tif"), read(run.out / "classes.tif"))


def test_a_covariance_factor_scales_one_class(treegpu, files, statistics):
    run = treegpu("srm", **files, covariance_factor="{Tree:0.5}")
    stored = json.loads((run.out / "statistics.json").read_text())["classes"]
    np.testing.assert_allclose(stored[0]["cov"], statistics.cov[0] / 2)
    np.testing.assert_allclose(stored[1]["cov"], statistics.cov[1])


def test_scores_are_the_mean_tree_probability(treegpu, files):
    run = treegpu("srm", **files, srm__lam="auto")
    assert f"lam={run.summary['lam']}" in run.stdout
    crown = gpd.read_file(run.out / "trees.gpkg", layer="crowns").iloc[7]
    with rasterio.open(run.out / "probabilities.tif") as file:
        assert file.descriptions == synthetic.CLASSES
        inside = rasterio.features.geometry_mask(
            [crown.geometry], file.shape, file.transform, invert=True
        )
        assert crown.score == pytest.approx(file.read(1)[inside].mean(), abs=1e-5)


@pytest.mark.parametrize(
    ("image", "training"),
    [
        ("leipzig/leipzig_raster.tif", "leipzig/leipzig_points.gpkg"),
        ("amazon/sen2_l2a.tif", "amazon/training_polygons.geojson"),
    ],
)
def test_sentinel_2_at_scale_five(treegpu, data, image, training):
    image, training = data / "sentinel2" / image, data / "sentinel2" / training
    summary = treegpu(
        "srm", image=image, training=training, reference=training, srm__scale=5
    ).summary
    assert summary["pixel_size_m"] == pytest.approx(2, rel=0.02)
    assert summary["accuracy"]["overall"] > 0.85
    assert summary["trees"] > 0


def test_the_awkward_pairs_are_mapped(treegpu, data):
    folder = data / "rotterdam"
    run = treegpu(
        "srm",
        image=data / "awkward/ms_ratio_2.0001.tif",
        pan=folder / "pan.tif",
        training=folder / "training.geojson",
    )
    assert run.summary["scale"] == pytest.approx(2.0001, abs=1e-4)
    filled = treegpu(
        "srm",
        image=data / "awkward/untagged_fill_ms.tif",
        pan=data / "awkward/untagged_fill_pan.tif",
        statistics=run.out / "statistics.json",
    )
    assert (read(filled.out / "classes.tif") == 0).mean() == pytest.approx(0.39, abs=0.01)
