import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import torch
from rasterio.features import rasterize

from tests.helpers import read, rewrite
from treegpu import green, synthetic
from treegpu.jobs.demo import write_scene


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    files = write_scene(tmp_path_factory.mktemp("town"), synthetic.draw_scene((80, 100), seed=1))
    return {key: files[key] for key in ("image", "pan")}, files["training"]


def shapes(path, *geometry, **columns):
    moved = gpd.GeoSeries(geometry, crs=32631).translate(5e5, 58e5)
    gpd.GeoDataFrame(columns, geometry=moved).to_crs(4326).to_file(path)
    return path


def test_the_outputs_agree_with_each_other(treegpu, town, tmp_path):
    halves = shapely.box(-9, -170, 80, 9), shapely.box(80, -170, 300, 9)
    regions = shapes(tmp_path / "r.gpkg", *halves, name=["<west>", "=east"])
    run = treegpu("green", **town[0], regions=regions, tile_px=150)
    with rasterio.open(run.out / "classes.tif") as file:
        classes, transform = file.read(1), file.transform
        assert [file.colormap(1)[k][:3] for k in (2, 4)] == [(128, 96, 0), (255, 251, 240)]
    segments = gpd.read_file(run.out / "segments.gpkg", layer="segments")
    assert len(segments) == run.summary["segments"]
    assert segments.is_valid.all()
    assert segments.area.sum() == pytest.approx(classes.size / 4)
    np.testing.assert_allclose(segments.area, segments.area_m2)
    codes = segments["class"].map(green.CLASSES.index) + 1
    drawn = rasterize(
        zip(segments.geometry, codes, strict=True), classes.shape, transform=transform
    )
    assert (drawn == classes).mean() > 0.995
    assert {"ndvi", "homogeneity", "mean_nir", "border_trees", "membership_trees"} < set(segments)
    west = pd.read_csv(run.out / "regions.csv").iloc[0]
    assert west.canopy_share == pytest.approx((classes[:, :160] == 2).mean())
    assert west.green_share == pytest.approx((classes[:, :160] <= 3).mean())
    corridors = gpd.read_file(run.out / "corridors.gpkg", layer="corridors")
    assert len(corridors) == green.corridors(classes, 0.5, 10).max()
    assert corridors.canopy_m2.sum() == pytest.approx(run.summary["trees_m2"])
    assert "<west>" not in (run.out / "report.html").read_text("utf-8")
    with closing(sqlite3.connect(run.out / "segments.gpkg")) as file:
        assert "96,128,0" in file.execute("select styleQML from layer_styles").fetchone()[0]


def test_a_folder_is_refused_as_the_image(treegpu, tmp_path):
    (tmp_path / "images").mkdir()
    assert "is a folder" in treegpu.refuses("green", image=tmp_path / "images")


def test_tiles_leave_no_seam(treegpu, town):
    runs = [treegpu("green", **town[0], tile_px=side) for side in (None, 100)]
    whole, tiled = (read(run.out / "classes.tif")[0] for run in runs)
    assert (whole == tiled).mean() > 0.99
    cuts = [(own[:, 99:-1:100] != own[:, 100::100]).mean() for own in (whole, tiled)]
    assert cuts[1] < cuts[0] + 0.01
    assert runs[1].summary["segments"] == pytest.approx(runs[0].summary["segments"], rel=0.02)


@pytest.mark.parametrize("keys", [{}, {"preset": "trier"}])
def test_calibrated_rules_can_be_used_again(treegpu, town, keys):
    images, training = town
    fitted = treegpu("green", **images, **keys, training=training, reference=training)
    assert fitted.summary["calibration"]["after"] > fitted.summary["calibration"]["before"]
    assert fitted.summary["green_against_grey"]["overall"] > 0.85
    classes = read(fitted.out / "classes.tif")
    again = treegpu("green", **images, rules=fitted.out / "rules.yaml")
    repeat = treegpu("green", "--config", str(fitted.out / "config.yaml"))
    for run in (again, repeat):
        np.testing.assert_array_equal(read(run.out / "classes.tif"), classes)


def test_buildings_and_centre_lines_leave_green_and_show_as_change(treegpu, town, tmp_path):
    buildings = shapes(tmp_path / "b.geojson", shapely.box(20, -60, 70, -20))
    roads = shapes(tmp_path / "r.shp", shapely.LineString([(-5, -100), (300, -100)]))
    first = treegpu("green", **town[0])
    run = treegpu("green", **town[0], buildings=buildings, roads=roads, earlier=first.out)
    before, after = (read(own.out / "classes.tif")[0] for own in (first, run))
    for built in (np.s_[40:120, 40:140], np.s_[194:206]):
        assert (before[built] == 1).any()
        assert not np.isin(after[built], (1, 3)).any()
    lost = read(run.out / "change.tif")[0] == 4
    np.testing.assert_array_equal(lost, (before <= 3) & (after > 3))
    net = ((after <= 3).sum() - (before <= 3).sum()) / 4
    assert run.summary["green_change_m2"] == pytest.approx(net)
    assert pd.read_csv(run.out / "change.csv").grey[0] == ((before == 1) & (after == 4)).sum() / 4


def test_edited_windows_give_matrices_and_are_never_replaced(treegpu, town, tmp_path):
    halves = shapely.box(0, -160, 100, 0), shapely.box(100, -160, 200, 0)
    keys = town[0] | {"regions": shapes(tmp_path / "r.gpkg", *halves, name=["a", "b"])}
    run = treegpu("green", **keys, validation__windows=2, validation__size_m=30)
    path = run.out / "validation.gpkg"
    windows = gpd.read_file(path, layer="validation")
    assert windows.groupby("window").stratum.first().tolist() == ["a", "a", "b", "b"]
    assert windows.union_all().area == pytest.approx(4 * 900)
    assert "correct their" in treegpu("assess", result=run.out, reference=path).stderr
    edited = windows[(windows.window == 3) & (windows["class"] != "grey")].area.idxmax()
    windows.loc[edited, "class"] = "Gravel"
    windows.to_file(path, layer="validation")
    wrong = 4 * windows.area[edited]
    score = treegpu("assess", result=run.out, reference=path).summary
    assert score["accuracy"]["pixels"] == 4 * 3600
    assert score["green_against_grey"]["matrix"][0][1] == wrong
    overall = [own["accuracy"]["overall"] for own in score["regions"]]
    assert overall == pytest.approx([1, 1, 1 - wrong / 3600, 1])
    assert "has been edited" in treegpu.refuses("green", **keys, out=run.out, overwrite="true")


def test_rgb_and_nodata_are_mapped(treegpu, town, tmp_path):
    image = read(town[0]["image"])[:3]
    image[:, :, :30] = 0
    keys = {"bands": "[blue,green,red]", "tile_px": 32}
    run = treegpu("green", image=rewrite(town[0]["image"], tmp_path / "a.tif", image), **keys)
    np.testing.assert_array_equal(read(run.out / "classes.tif")[0] == 0, image[0] == 0)
    assert run.summary["green_share"] > 0.1
    empty = rewrite(town[0]["image"], tmp_path / "b.tif", 0 * image)
    run = treegpu("green", image=empty, **keys, validation__windows=1)
    assert run.summary["area_m2"] == 0
    assert gpd.read_file(run.out / "segments.gpkg", layer="segments").empty


def test_mistakes_are_refused(treegpu, town, tmp_path):
    images, training = town
    point = shapes(tmp_path / "p.gpkg", shapely.Point(9, -9))
    for keys, words in (
        ({"rules": "treir"}, "did you mean trier?"),
        ({"rules": tmp_path / "none.yaml"}, "does not exist"),
        ({"bands": "[a,b2,c,d]"}, "needs greenness"),
        ({"training": point}, "has only tree"),
        ({"buildings": point}, "give polygons"),
        ({"earlier": images["pan"]}, "no class map"),
        ({"corridor_gap_m": 5000}, "lower it"),
        ({"reference": training, "merge": "{a:[b]}"}, "merge names no class b"),
    ):
        assert words in treegpu.refuses("green", **images, **keys)


@pytest.mark.parametrize("step", ["sample_counts", "map_green", "corridors"])
def test_each_pass_shrinks_when_memory_runs_out(treegpu, town, monkeypatch, step):
    keys, usual, sizes = {**town[0], "training": town[1]}, getattr(green, step), []
    whole = treegpu("green", **keys).summary

    def cramped(values, *arguments, **named):
        sizes.append(values.shape[-1])
        if sizes[-1] == 400:
            raise torch.OutOfMemoryError
        return usual(values, *arguments, **named)

    monkeypatch.setattr(green, step, cramped)
    shrunk = treegpu("green", **keys).summary
    assert sizes[-1] < max(sizes) == 400
    assert shrunk["canopy_share"] == pytest.approx(whole["canopy_share"], abs=0.01)
