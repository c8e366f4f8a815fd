import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine

from benchmarks import naip
from tests.detect.test_methods import orchard
from tests.helpers import rewrite
from tests.tiling.test_tiled_runs import assert_same_trees
from treegpu.detect.methods.learned import stages
from treegpu.io.models import read_model

BANDS = "[red,green,blue,nir]"


def placed(files, path, image, pixel_m):
    return rewrite(files["pan"], path, image, transform=Affine(pixel_m, 0, 5e5, 0, -pixel_m, 58e5))


@pytest.fixture
def city(data, files, tmp_path):
    image = naip.mosaic()[:, :430, :520].astype("u1")
    image[:, np.add(*np.indices(image.shape[1:])) < 150] = 0
    return lambda pixel_m: {
        "image": placed(files, tmp_path / "city.tif", image, pixel_m),
        "bands": BANDS,
        "learned__network": "town",
    }


@pytest.mark.parametrize(
    ("pixel_m", "keys"), [(0.6, {}), (0.43, {"outlines": "grown"}), (0.8, {"learned__views": 2})]
)
def test_tiled_equals_whole(treegpu, city, pixel_m, keys):
    keys = city(pixel_m) | keys
    assert_same_trees(treegpu("detect", **keys), treegpu("detect", **keys, tile_px=203))


def test_counts_have_intervals_while_the_threshold_is_the_models(treegpu, city, tmp_path):
    plots = [shapely.box(5e5 + x, 58e5 - 250, 5e5 + x + 150, 58e5) for x in (0, 150)]
    gpd.GeoSeries(plots, crs=32631).to_file(tmp_path / "plots.gpkg")
    run = treegpu("detect", **city(0.6), regions=tmp_path / "plots.gpkg")
    for row in [run.summary, *pd.read_csv(run.out / "regions.csv").to_dict("records")]:
        assert 0 < row["trees_low"] < row["trees"] < row["trees_high"] < 2 * row["trees"]
    assert f"{run.summary['trees_low']} to {run.summary['trees_high']}" in run.stdout
    assert "trees_low" not in treegpu("detect", **city(0.6), threshold=0.1).summary


def test_fit_keeps_to_the_regions_and_resumes(treegpu, files, tmp_path, monkeypatch):
    image, trees = orchard(0, (260, 400))
    x, y = 5e5 + 0.5 * trees[:, 1], 58e5 - 0.5 * trees[:, 0]
    west = shapely.box(5e5, 58e5 - 130, 5e5 + 100, 58e5)
    gpd.GeoSeries([west], crs=32631).to_file(tmp_path / "west.gpkg")
    points = gpd.GeoSeries.from_xy(x, y, crs=32631)
    points[points.within(west)].to_file(tmp_path / "trees.gpkg")
    scene = {"image": placed(files, tmp_path / "a.tif", image, 0.5), "bands": BANDS}
    keys = scene | {
        "learned__network": "town", "reference": tmp_path / "trees.gpkg", "learned__steps": 110,
        "regions": tmp_path / "west.gpkg", "out": tmp_path / "model",
    }  # fmt: skip
    usual = stages.Schedule.rate_at

    def interrupted(schedule, step):
        if step == 102:
            raise KeyboardInterrupt
        return usual(schedule, step)

    with monkeypatch.context() as patch:
        patch.setattr(stages.Schedule, "rate_at", interrupted)
        assert treegpu.call("fit", **keys).code
    assert not (keys["out"] / "model.json").exists()
    fitted = treegpu("fit", **keys)
    assert fitted.summary["resumed_steps"] == 100
    assert fitted.summary["accuracy"]["f"] > 0.9
    found = treegpu("detect", **scene, model=fitted.out).summary
    assert found["trees"] == pytest.approx(len(trees), abs=3)
    assert found["trees_low"] <= len(trees) <= found["trees_high"]
    rgb = placed(files, tmp_path / "rgb.tif", image[:3], 0.5)
    refusal = treegpu.refuses("detect", image=rgb, bands="[red,green,blue]", model=fitted.out)
    assert "needs the bands [red,green,blue,nir]" in refusal


def test_the_training_script_writes_both_models(data, tmp_path):
    for split in ("train", "val"):
        (tmp_path / split).mkdir()
        for labels in sorted((data / "naip-trees" / split).glob("*.geojson"))[:2]:
            for file in (labels, labels.with_suffix(".tif")):
                (tmp_path / split / file.name).symlink_to(file.absolute())
    script = Path(__file__).parents[2] / "scripts/train_town.py"
    options = ["--share", "0.0012", "--out", tmp_path, "--work", tmp_path]
    subprocess.run([sys.executable, script, tmp_path, *options], check=True)
    assert [len(read_model(tmp_path / name).bands) for name in ("rgbn", "rgb")] == [4, 3]


def test_a_pan_band_keeps_the_colours_that_show_a_wood(treegpu, data):
    files = {"image": data / "rotterdam/ms.tif", "pan": data / "rotterdam/pan.tif"}
    trees = gpd.read_file(
        treegpu("detect", **files, method="learned").out / "trees.gpkg", layer="trees"
    )
    boxes = gpd.read_file(data / "rotterdam/training.geojson").to_crs(trees.crs).dissolve("class")
    counts = {name: trees.within(own).sum() for name, own in boxes.geometry.items()}
    assert counts["tree"] >= 4
    assert counts["grass"] + counts["bright_surface"] <= 1
