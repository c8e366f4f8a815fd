import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from PIL import Image

from tests.detect.test_methods import orchard
from tests.helpers import read, rewrite

NAMED = "[red,green,blue,nir]"
TRANSFORM = Affine(0.5, 0, 500_000, 0, -0.5, 5_800_000)


@pytest.fixture
def farm(files, tmp_path):
    """An orchard as a GeoTIFF, and its trees as a table of map coordinates and pixels."""
    image, trees = orchard()
    x, y = TRANSFORM @ (trees[:, 1], trees[:, 0])
    table = pd.DataFrame({"x": x, "y": y, "diameter_m": trees[:, 2]})
    points = gpd.GeoDataFrame(table, geometry=shapely.points(x, y), crs=32631)
    points.to_file(tmp_path / "trees.gpkg")
    keys = {
        "image": rewrite(files["image"], tmp_path / "farm.tif", image, transform=TRANSFORM),
        "bands": NAMED,
        "method": "blobs",
    }
    return keys, points, trees


def layer(run, name="trees"):
    return gpd.read_file(run.out / "trees.gpkg", layer=name)


@pytest.mark.parametrize("outlines", ["circles", "grown"])
def test_trees_and_crowns_are_written_and_scored(treegpu, farm, tmp_path, outlines):
    run = treegpu("detect", **farm[0], reference=tmp_path / "trees.gpkg", outlines=outlines)
    trees, crowns, accuracy = layer(run), layer(run, "crowns"), run.summary["accuracy"]
    assert {
        "tree_id",
        "image",
        "score",
        "diameter_m",
        "area_m2",
        "delta",
        "lifetime_m2",
        "volume",
        "error",
    } < set(trees)
    assert crowns.contains(trees).all()
    np.testing.assert_allclose(crowns.area, crowns.area_m2, rtol=1e-5)
    assert (accuracy["f"], run.summary["trees"], run.summary["area_m2"]) == (1, 20, 130 * 170 / 4)
    assert accuracy["position_error_m"] < 0.1
    assert accuracy["total_error"] < 0.15
    again = treegpu("assess", result=run.out, reference=tmp_path / "trees.gpkg").summary["accuracy"]
    assert again["total_error"] == pytest.approx(accuracy["total_error"])


def test_every_label_format_gives_the_same_score(treegpu, farm, tmp_path):
    keys, points, trees = farm
    run = treegpu("detect", **keys)
    row, col, side = trees[:, 0], trees[:, 1], 2 * trees[:, 2]
    boxes = np.column_stack([col - side / 2, row - side / 2, side, side])
    degrees = points.to_crs(4326)
    degrees.to_file(tmp_path / "a.geojson")
    pd.DataFrame({"Longitude": degrees.geometry.x, "Latitude": degrees.geometry.y}).to_csv(
        tmp_path / "degrees.csv"
    )
    text = points[["x", "y"]].to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "excel.csv").write_text(f"Inventaire été\n\n{text};\n", encoding="utf-16")
    corners = dict(
        zip(
            ("xmin", "ymin", "xmax", "ymax"),
            (*boxes[:, :2].T, *(boxes[:, :2] + boxes[:, 2:]).T),
            strict=True,
        )
    )
    pd.DataFrame({"image_path": "farm.tif", **corners}).to_csv(tmp_path / "deepforest.csv")
    (tmp_path / "yolo").mkdir()
    np.savetxt(
        tmp_path / "yolo/farm.txt",
        np.column_stack([0 * row, col / 170, row / 130, side / 170, side / 130]),
    )
    annotations = [{"image_id": 7, "bbox": box} for box in boxes.tolist()]
    (tmp_path / "coco.json").write_text(
        json.dumps({"images": [{"id": 7, "file_name": "x/farm.jpg"}], "annotations": annotations})
    )
    errors = []
    for name in (
        "trees.gpkg",
        "a.geojson",
        "degrees.csv",
        "excel.csv",
        "deepforest.csv",
        "yolo",
        "coco.json",
    ):
        accuracy = treegpu("assess", result=run.out, reference=tmp_path / name).summary["accuracy"]
        errors.append(accuracy["position_error_m"])
        assert accuracy["f"] == 1, name
    assert errors == pytest.approx([errors[0]] * 7, abs=1e-3)
    for result, reference in (
        ("excel.csv", "trees.gpkg"),
        ("a.geojson", "degrees.csv"),
        ("degrees.csv", "trees.gpkg"),
    ):
        accuracy = treegpu(
            "assess", result=tmp_path / result, reference=tmp_path / reference
        ).summary["accuracy"]
        assert (accuracy["f"], accuracy["position_error_m"]) == pytest.approx((1, 0), abs=1e-3)
    boxed = treegpu(
        "assess",
        result=tmp_path / "coco.json",
        reference=tmp_path / "yolo",
        image=keys["image"],
        match="iou",
        match_iou=0.99,
    )
    assert boxed.summary["accuracy"]["f"] == 1


def test_regions_are_counted_and_clouds_left_out(treegpu, farm, tmp_path):
    keys, points, _ = farm
    west, east = (
        shapely.box(500_000, 5_799_935, 500_034, 5_800_000),
        shapely.box(500_050, 5_799_935, 500_200, 5_800_000),
    )
    cloud = shapely.box(500_000, 5_799_983, 500_100, 5_800_000)
    gpd.GeoDataFrame({"name": ["=west", "<east>"]}, geometry=[west, east], crs=32631).to_crs(
        4326
    ).to_file(tmp_path / "plots.gpkg")
    gpd.GeoSeries([cloud], crs=32631).to_file(tmp_path / "cloud.gpkg")
    rewrite(keys["image"], tmp_path / "cloud.tif", (np.indices((1, 130, 170))[1] < 34).astype("u1"))
    for mask in ("cloud.gpkg", "cloud.tif"):
        run = treegpu(
            "detect",
            **keys,
            regions=tmp_path / "plots.gpkg",
            mask=tmp_path / mask,
            reference=tmp_path / "trees.gpkg",
        )
        table = pd.read_csv(run.out / "regions.csv")
        assert table.name.tolist() == ["'=west", "<east>"]
        assert (
            table.trees.tolist()
            == [points.within(own - cloud).sum() for own in (west, east)]
            == [6, 6]
        )
        assert table.area_m2.tolist() == pytest.approx([34 * 48, 35 * 48], rel=1e-3)
        assert table.count_ratio.tolist() == [1, 1]
        assert (len(layer(run)), run.summary["area_m2"]) == (12, 69 * 48)


def test_an_incomplete_reference_is_bounded_by_a_canopy(treegpu, farm, tmp_path):
    keys, points, _ = farm
    points[:5].to_file(tmp_path / "some.gpkg")
    points[:15].buffer(3).to_file(tmp_path / "canopy.gpkg")
    keys = {**keys, "reference": tmp_path / "some.gpkg"}
    assert treegpu("detect", **keys, incomplete=True).summary["accuracy"]["precision"] is None
    assert (
        treegpu("detect", **keys, canopy=tmp_path / "canopy.gpkg").summary["accuracy"]["precision"]
        == 0.5
    )


def test_a_model_fitted_on_a_folder_of_pictures_applies_to_others(treegpu, tmp_path):
    for folder, seeds in (("train", range(4)), ("new", (8, 9))):
        (tmp_path / folder).mkdir()
        for seed in seeds:
            image, trees = orchard(seed, lawns=True)
            Image.fromarray(image[:3].transpose(1, 2, 0).astype("u1")).save(
                tmp_path / folder / f"{seed}.png"
            )
            pd.DataFrame({"x": trees[:, 1], "y": trees[:, 0]}).to_csv(
                tmp_path / folder / f"{seed}.csv"
            )
    Image.new("RGB", (50, 40), (120, 110, 90)).save(tmp_path / "new/bare.png")
    model = treegpu(
        "fit",
        method="blobs",
        image=tmp_path / "train",
        reference=tmp_path / "train",
        pixel_size_m=0.5,
    ).out
    keys = {"image": tmp_path / "new/*.png", "pixel_size_m": 0.5, "model": model}
    run = treegpu("detect", **keys, reference=tmp_path / "new")
    assert run.summary["accuracy"]["f"] > 0.95
    assert pd.read_csv(run.out / "images.csv").reference.tolist() == [13, 13, 0]
    assert layer(run).crs is None
    assert treegpu("detect", **keys, threshold=5).summary["trees"] == 0

    for name, text, message in (
        ("weights.safetensors", "x", "damaged weights"),
        ("model.json", '{"format": 9}', "upgrade"),
    ):
        broken = shutil.copytree(model, tmp_path / name)
        (broken / name).write_text(text)
        assert message in treegpu.refuses("detect", **{**keys, "model": broken})


def test_synthetic_templates_take_a_field_table_and_a_time(treegpu, farm, tmp_path):
    (tmp_path / "field.csv").write_text(
        "DBH (cm);Crown diameter (m);Height (m);Crown height (m)\n"
        "15;5,2;6;4\n20;7;8;5\n27;9;11;7\n30;9999;12;8\n"
    )
    run = treegpu(
        "detect",
        **farm[0] | {"method": "templates"},
        allometry=tmp_path / "field.csv",
        time="2020-06-21T11:50Z",
    )
    assert run.summary["trees"] == 20
    assert run.summary["crown_diameter_m"] == pytest.approx([5.4, 9.9], abs=0.2)


def test_sharpening_restores_detail_and_feeds_detect(treegpu, files, scene):
    run = treegpu("sharpen", image=files["image"], pan=files["pan"])
    with rasterio.open(run.out / "sharpened.tif") as file, rasterio.open(files["pan"]) as pan:
        assert (file.transform, file.descriptions[3]) == (pan.transform, "nir")
    values = read(run.out / "sharpened.tif")
    np.testing.assert_allclose(values.mean((1, 2)), scene.image.mean((1, 2)), rtol=0.002)
    assert np.corrcoef(values.mean(0).ravel(), scene.pan.ravel())[0, 1] > 0.999
    direct, apart = (
        treegpu("detect", image=files["image"], pan=files["pan"], method="blobs"),
        treegpu("detect", image=run.out / "sharpened.tif", method="blobs"),
    )
    assert direct.summary["trees"] == apart.summary["trees"] > 10


def test_the_crowns_of_srm_are_assessed_as_trees(treegpu, files, scene, tmp_path):
    x, y = TRANSFORM @ (scene.trees[:, 1], scene.trees[:, 0])
    gpd.GeoSeries(shapely.points(x, y), crs=32631).to_file(tmp_path / "tops.gpkg")
    run = treegpu(
        "assess",
        result=treegpu("srm", **files).out,
        reference=tmp_path / "tops.gpkg",
        match="centroid",
    )
    assert run.summary["accuracy"]["f"] > 0.8


def test_a_sweep_is_ranked_by_f(treegpu, farm, tmp_path):
    run = treegpu(
        "detect",
        "-m",
        **farm[0],
        reference=tmp_path / "trees.gpkg",
        threshold="0.3,5",
        crown_diameter_m="[3,15],[20,30]",
    )
    assert run.summary["best"][0]["setting"] == {"threshold": 0.3, "crown_diameter_m": "[3,15]"}


def test_no_trees_is_an_empty_layer(treegpu, farm, tmp_path):
    bare = rewrite(farm[0]["image"], tmp_path / "bare.tif", np.full((4, 130, 170), 90, "u1"))
    run = treegpu("detect", image=bare, bands=NAMED, reference=tmp_path / "trees.gpkg")
    assert (
        len(layer(run, "crowns")),
        layer(run).crs.to_epsg(),
        run.summary["accuracy"]["recall"],
    ) == (0, 32631, 0)
    assert (
        treegpu("assess", result=run.out, reference=tmp_path / "trees.gpkg").summary["accuracy"][
            "false_negatives"
        ]
        == 20
    )


def test_bad_input_gets_one_line_and_no_output(treegpu, farm, tmp_path):
    keys, points, _ = farm
    points.translate(9000).to_file(tmp_path / "far.gpkg")
    (tmp_path / "a.csv").write_text("x,y\n500010,5799990\n500011,north\n")
    (tmp_path / "farm.txt").write_text("0 12 30 5 5\n")
    flat = {
        "method": "templates",
        **{f"templates__{k}": 0 for k in ("crown", "ambient", "ground", "shadow")},
    }
    for change, message in [
        ({"crown_diameter_m": "[15,3]"}, "0 < MIN < MAX"),
        ({"crown_diameter_m": "[-1,3]"}, "0 < MIN < MAX"),
        ({"crown_diameter_m": "8"}, "give [MIN,MAX]"),
        ({"crown_diameter_m": "[0.1,0.5]"}, "must span 3 to 512"),
        ({"crown_diameter_m": "[3,90000]"}, "must span 3 to 512"),
        (flat, "template is flat"),
        ({"bands": None}, "roles of the 4 bands are unknown"),
        ({"feature": "nvdi"}, "did you mean ndvi"),
        ({"method": "blob"}, "give blobs or"),
        ({"image": tmp_path / "*.jp2"}, "matches no images"),
        ({"reference": tmp_path / "far.gpkg"}, "does not overlap"),
        ({"reference": tmp_path / "a.csv"}, "north in column y, line 3"),
        ({"reference": tmp_path / "farm.txt"}, "not a YOLO label at line 1"),
        ({"regions": tmp_path / "trees.gpkg"}, "give polygons"),
        ({"model": tmp_path}, "has no model.json"),
        ({"method": "templates", "time": "2020-06-01T10:30"}, "with a zone"),
    ]:
        assert message in treegpu.refuses("detect", **{**keys, **change})
    assert "does not overlap" in treegpu.refuses(
        "assess", result=tmp_path / "trees.gpkg", reference=tmp_path / "far.gpkg"
    )
