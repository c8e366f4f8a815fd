import json
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import torch
from affine import Affine

from tests.helpers import read, rewrite
from treegpu import srm

COLUMNS = ["tree_id", "image", "score", "diameter_m", "area_m2", "geometry"]


def test_the_demo_beats_maximum_likelihood_and_counts_its_trees(treegpu):
    summary = treegpu("demo").summary
    assert summary["accuracy"]["kappa"] > summary["maximum_likelihood_accuracy"]["kappa"] + 0.08
    assert summary["trees"] == pytest.approx(summary["trees_drawn"], rel=0.15)


def test_the_outputs_agree_with_the_library_and_each_other(treegpu, files, scene, statistics):
    run = treegpu("srm", **files, device="cpu")
    with rasterio.open(run.out / "classes.tif") as classes, rasterio.open(files["pan"]) as pan:
        assert (classes.transform, classes.crs, classes.nodata) == (pan.transform, pan.crs, 0)
        assert classes.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert classes.tags()["CLASS_2"] == "grass"
        assert classes.colormap(1)[1] == (24, 110, 52, 255)
        labels = classes.read(1)
    np.testing.assert_array_equal(
        labels, srm.super_resolve(scene.image, statistics, pan=scene.pan).labels
    )
    assert run.summary["accuracy"]["overall"] == pytest.approx((labels == scene.truth).mean())

    trees, crowns = (
        gpd.read_file(run.out / "trees.gpkg", layer=name) for name in ("trees", "crowns")
    )
    assert list(trees) == list(crowns) == COLUMNS
    assert len(trees) == run.summary["trees"] > 30
    assert crowns.crs.to_epsg() == 32631
    assert crowns.contains(trees).all()
    assert set(trees.image) == {"ms"}
    assert trees.score.between(0, 1).all()
    assert trees.score.nunique() > 30
    np.testing.assert_allclose(crowns.area, crowns.area_m2)
    assert crowns.area.sum() == pytest.approx((labels == 1).sum() / 4, rel=0.03)
    assert run.summary["area_m2"] == 48 * 60 * 4
    assert run.summary["seconds"]["solve"] > 0
    assert sorted(path.name for path in run.out.iterdir()) == run.summary["files"]
    sources = re.findall(r'(?:src|href)="(.{5})', (run.out / "report.html").read_text())
    assert set(sources) == {"data:"}


def test_a_run_repeats_from_its_config_and_from_its_statistics(treegpu, files):
    first = treegpu("srm", **files, seed=4, srm__lam=0.7)
    again = treegpu("srm", "--config", str(first.out / "config.yaml"))
    stored = {**files, "training": None, "statistics": first.out / "statistics.json"}
    for other in (again, treegpu("srm", **stored, seed=4, srm__lam=0.7)):
        np.testing.assert_array_equal(
            read(other.out / "classes.tif"), read(first.out / "classes.tif")
        )
    assert "overwrite=true" in treegpu.refuses("srm", **files, out=first.out)
    treegpu("srm", **stored, out=first.out, overwrite=True)


@pytest.fixture
def stored(files, statistics, tmp_path):
    """The scene's keys with a statistics file in place of training samples."""
    from treegpu.srm import storage

    (tmp_path / "s.json").write_text(json.dumps(storage.to_document(statistics)), encoding="utf-16")
    return {"image": files["image"], "statistics": tmp_path / "s.json"}


@pytest.mark.parametrize("fill", [np.nan, 200])
@pytest.mark.parametrize("shape", [(1, 1), (9, 8)])
def test_nothing_to_find_is_an_empty_layer(treegpu, stored, tmp_path, fill, shape):
    image = rewrite(stored["image"], tmp_path / "a.tif", np.full((4, *shape), fill, np.float32))
    run = treegpu("srm", **{**stored, "image": image})
    crowns = gpd.read_file(run.out / "trees.gpkg", layer="crowns")
    assert (run.summary["trees"], len(crowns), list(crowns)) == (0, 0, COLUMNS)
    assert crowns.crs.to_epsg() == 32631


@pytest.mark.parametrize(
    "place",
    [
        {"transform": Affine.translation(5e5, 58e5) @ Affine.rotation(25) @ Affine.scale(2)},
        {"crs": "EPSG:4326", "transform": Affine(2 / 55800, 0, 10, 0, -2 / 111412, 60)},
        {"crs": None, "transform": None},
    ],
    ids=["rotated", "degrees", "none"],
)
def test_crowns_measure_the_same_in_any_georeferencing(treegpu, stored, tmp_path, place):
    image = rewrite(stored["image"], tmp_path / "a.tif", **place)
    size = None if place.get("crs", True) else 2
    runs = treegpu("srm", **stored), treegpu("srm", **{**stored, "image": image}, pixel_size_m=size)
    plain, moved = (gpd.read_file(run.out / "trees.gpkg", layer="trees") for run in runs)
    assert moved.area_m2.sum() == pytest.approx(plain.area_m2.sum(), rel=0.005)
    assert len(moved) == pytest.approx(len(plain), abs=2)
    first = ~(place["transform"] or Affine.identity()) @ (moved.geometry.x[0], moved.geometry.y[0])
    assert first == pytest.approx(
        ((plain.geometry.x[0] - 5e5) / 2, (58e5 - plain.geometry.y[0]) / 2), abs=0.1
    )


def test_users_text_stays_text(treegpu, files, tmp_path):
    features = gpd.read_file(files["training"])
    features["class"] = features["class"].replace({"road": "=<b>road</b> & $x_$", "tree": "baum"})
    features.to_file(tmp_path / "a.gpkg")
    keys = {**files, "training": tmp_path / "a.gpkg", "reference": None}
    assert "set tree_classes" in treegpu("srm", **keys).stderr
    run = treegpu("srm", **keys, tree_classes="Baum")
    assert run.summary["trees"] > 30
    assert "<b>" not in (run.out / "report.html").read_text()
    scored = treegpu("assess", result=run.out, reference=tmp_path / "a.gpkg")
    assert "\n'=<b>road" in (scored.out / "error_matrix.csv").read_text()


def test_bad_input_gets_one_line_and_no_output(treegpu, files, stored, tmp_path):
    features = gpd.read_file(files["training"])
    features.set_geometry(features.translate(9000)).to_file(tmp_path / "far.gpkg")
    features.loc[:1, "class"] = "pond"
    features.to_file(tmp_path / "thin.gpkg")
    (tmp_path / "cut.tif").write_bytes(Path(files["pan"]).read_bytes()[:30_000])
    (tmp_path / "new.json").write_text('{"format": 2}')
    far = rewrite(files["pan"], tmp_path / "far.tif", transform=Affine(0.5, 0, 4e5, 0, -0.5, 5e6))
    bare = rewrite(files["image"], tmp_path / "bare.tif", crs=None, transform=None)
    cases = [
        ({"image": tmp_path / "none.tif"}, "none.tif does not exist"),
        ({"image": None}, "image is missing"),
        ({"image": files["training"]}, "cannot be read as a raster"),
        ({"image": files["pan"], "pan": files["image"]}, "swapped"),
        ({"image": bare, "pan": None}, "pixel_size_m"),
        ({"srm__scale": 500}, "choose 1 to 20"),
        ({"pan": tmp_path / "cut.tif"}, "file is whole"),
        ({"pan": far}, "far.tif does not overlap"),
        ({"training": tmp_path / "far.gpkg"}, "far.gpkg does not overlap"),
        ({"training": tmp_path / "thin.gpkg"}, "class pond has 2 valid image pixels"),
        ({"training": files["pan"]}, "cannot be read as a vector"),
        ({"training": None, "statistics": tmp_path / "new.json"}, "format 2"),
        ({**stored, "training": None, "image": files["pan"], "pan": None}, "has 4 bands"),
        ({"reference": tmp_path / "far.gpkg"}, "does not overlap"),
        ({"merge": "{green:[tree,gras]}"}, "did you mean grass"),
        ({"tree_classes": "trees"}, "did you mean tree"),
        ({"bands": "[red,nir]"}, "has 4 bands"),
        ({"srm__lam": 1}, "less than 1"),
        ({"srm__max_sweeps": 2}, "still changing"),
        ({"out": tmp_path / "new.json"}, "is a file"),
    ]
    if not torch.cuda.is_available():
        cases.append(({"device": "cuda"}, "use device=cpu"))
    for change, message in cases:
        assert message in treegpu.refuses("srm", **{**files, **change})


def test_rotterdam_reaches_its_accuracy(treegpu, data):
    folder = data / "rotterdam"
    run = treegpu(
        "srm", image=folder / "ms.tif", pan=folder / "pan.tif", training=folder / "training.geojson"
    )
    assert "tree and shadow" in run.stderr
    merge = "{grey:[dark_surface,bright_surface]}"
    scored = treegpu("assess", result=run.out, reference=folder / "check.geojson", merge=merge)
    assert scored.summary["accuracy"]["mean_per_class"] > 0.87
    crowns = gpd.read_file(run.out / "trees.gpkg", layer="crowns")
    assert shapely.is_valid(crowns.geometry).all()
