"""What ``detect`` and ``fit`` do when they are given little more than their files."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import torch
import train_general
import yaml
from affine import Affine

from tests.detect.groves import PIXEL_M, grove, overlap_area
from tests.helpers import rewrite
from tests.jobs.test_detect import layer
from tests.tiling.test_tiled_runs import assert_same_trees
from treegpu import detect
from treegpu.config.commands import Detect, Fit
from treegpu.config.compose import compose_one
from treegpu.config.sweeps import plan
from treegpu.detect.base import Detector
from treegpu.detect.methods.learned.general.network import CrownNet
from treegpu.detect.storage import built_in
from treegpu.io.models import read_model, write_model
from treegpu.io.raster import Raster
from treegpu.io.trees import TreeWriter
from treegpu.jobs.run import WORK
from treegpu.ops.filters import gaussian_mean
from treegpu.ops.peaks import interior_peaks
from treegpu.settings.detectors import DETECTORS
from treegpu.tiling.store import fingerprint

IMAGE, TREES = grove()
FORMAT_1_CONFIG = Path(__file__).parents[1] / "format1/detect.yaml"


@pytest.fixture
def saved(files, tmp_path):
    def save(image=IMAGE, pixel_m=PIXEL_M, name="grove.tif", **options):
        transform = Affine(pixel_m, 0, 5e5, 0, -pixel_m, 58e5)
        return rewrite(
            files["pan"], tmp_path / name, image.astype("u1"), transform=transform, **options
        )

    return save


def test_the_bare_command_outlines_trees_with_the_general_network(treegpu, saved):
    run = treegpu("detect", image=saved())
    crowns, summary = layer(run, "crowns"), run.summary
    assert (summary["method"], summary["trees"], summary["warnings"]) == ("learned", len(TREES), [])
    assert "the general network" in run.stdout
    assert summary["trees_low"] < len(TREES) < summary["trees_high"]
    assert crowns.contains(layer(run)).all()
    np.testing.assert_allclose(crowns.area, crowns.area_m2, rtol=1e-4)
    assert summary["canopy_cover"] == pytest.approx(
        crowns.union_all().area / summary["area_m2"], 1e-4
    )
    roundness = 4 * np.pi * crowns.area / crowns.length**2
    circles = layer(treegpu("detect", image=saved(), outlines="circles"), "crowns")
    assert roundness.max() < (4 * np.pi * circles.area / circles.length**2).min()


@pytest.mark.parametrize(("pixel_m", "tile_px"), [(0.16, 230), (0.11, 301)])
def test_tiled_equals_whole(treegpu, saved, pixel_m, tile_px):
    image = grove(shape=(170, 900), spacing_px=29)[0]
    image[:, np.add(*np.indices(image.shape[1:])) < 100] = 0
    path = saved(image, pixel_m)
    whole, tiled = treegpu("detect", image=path), treegpu("detect", image=path, tile_px=tile_px)
    assert_same_trees(whole, tiled)
    assert overlap_area(layer(tiled, "crowns").geometry.to_numpy()) < 1e-4
    assert tiled.summary["canopy_cover"] == pytest.approx(whole.summary["canopy_cover"], 1e-3)


@pytest.mark.parametrize("overviews", [[], [2, 4, 8]])
def test_a_mosaic_of_two_centimetres_is_read_reduced(treegpu, saved, monkeypatch, overviews):
    image = IMAGE[:, :140, :180].copy()
    image[:, :, :45] = 0
    usual = layer(treegpu("detect", image=saved(image)))
    path = saved(image.repeat(8, 1).repeat(8, 2), PIXEL_M / 8, "fine.tif", tiled=True)
    with rasterio.open(path, "r+") as file:
        file.build_overviews(overviews)
    levels, read = set(), Raster.read
    monkeypatch.setattr(
        Raster, "read", lambda self, window: levels.add(self.overview) or read(self, window)
    )
    run = treegpu("detect", image=path)
    assert levels == {1 if overviews else None}
    assert len(layer(run)) == len(usual) == 9
    assert layer(run).distance(usual.union_all()).max() < 0.15
    assert run.summary["area_m2"] == pytest.approx(140 * 135 * PIXEL_M**2, rel=0.01)


def test_the_overview_of_a_large_image_outlines_every_crown(treegpu, saved, monkeypatch):
    monkeypatch.setattr("treegpu.report.overview._SIDE", 200)
    monkeypatch.setattr("treegpu.report.overview._INSET", 40)
    drawn = []
    monkeypatch.setattr("treegpu.report.plots.outline", lambda _, shapes, *__: drawn.append(shapes))
    treegpu("detect", image=saved())
    assert shapely.is_geometry(drawn[0]).sum() == len(TREES)


def test_without_colours_or_on_coarse_pixels_it_uses_blobs_and_says_so(treegpu, saved):
    fine_grey = saved((255 - IMAGE[:1]).repeat(8, 1).repeat(8, 2), 0.02, "grey.tif")
    for path, reason in ((fine_grey, "need red, green and blue"), (saved(pixel_m=2), "too coarse")):
        run = treegpu("detect", image=path)
        assert run.summary["method"] == "blobs"
        assert reason in run.stderr


def test_an_unfamiliar_image_is_named_in_the_terminal_the_summary_and_the_report(treegpu, saved):
    run = treegpu("detect", image=saved(np.random.default_rng(0).integers(1, 255, IMAGE.shape)))
    report = (run.out / "report.html").read_text("utf-8")
    for text in (run.stderr, run.summary["warnings"][0], report):
        assert "grove is unlike all that the model has seen" in text


@pytest.mark.parametrize(
    ("words", "method"),
    [
        ("", None),
        ("crown_diameter_m=[2,9] outlines=grown min_distance_m=2 threshold=null", None),
        ("threshold=0.3", "blobs"),
        ("feature=exg", "blobs"),
        ("blobs.scales=12", "blobs"),
        ("templates.sizes=3 feature=exg", "templates"),
        ("time=2020-06-01T10:30Z", "templates"),
        ("maxima.window=blocks", "maxima"),
        ("learned.views=2 threshold=0.3", "learned"),
        ("method=learned threshold=0.3", "learned"),
        ("model=m threshold=0.3", None),
    ],
)
def test_a_methods_keys_choose_it(words, method):
    words = ["image=a.tif", *words.split()]
    assert compose_one(Detect, words).asked_method == method
    assert {job.config.asked_method for job in plan(Detect, [*words, "seed=0,1"]).jobs} == {method}


def test_keys_choose_a_method_from_a_file_and_from_python_too(tmp_path):
    (tmp_path / "a.yaml").write_text("image: a.tif\nblobs: {scales: 12}\n")
    assert compose_one(Detect, [], str(tmp_path / "a.yaml")).asked_method == "blobs"
    assert Fit(image="a.tif", reference="b.gpkg", verify=False).asked_method == "blobs"


def test_a_stored_run_repeats_with_the_default(treegpu, saved):
    first = treegpu("detect", image=saved())
    again = treegpu("detect", "--config", str(first.out / "config.yaml"))
    assert layer(again).geometry.equals(layer(first).geometry)


def test_a_config_and_a_model_of_format_1_keep_their_meaning(tmp_path):
    config = compose_one(Detect, [], str(FORMAT_1_CONFIG))
    assert (config.method, config.outlines) == ("blobs", "circles")
    (tmp_path / "a.yaml").write_text(
        FORMAT_1_CONFIG.read_text().replace("method: blobs", "method: learned")
    )
    assert compose_one(Detect, [], str(tmp_path / "a.yaml")).learned.network == "town"

    write_model(tmp_path, detect.Model(detect.DetectSettings(method="learned")))
    document = json.loads((tmp_path / "model.json").read_text()) | {"format": 1}
    del document["settings"]["learned"]["network"]
    (tmp_path / "model.json").write_text(json.dumps(document))
    assert read_model(tmp_path).settings.learned.network == "town"


def test_a_run_of_format_1_is_finished_under_its_defaults(treegpu, saved, tmp_path, monkeypatch):
    keys = {"image": saved(), "tile_px": 100, "out": tmp_path / "run"}

    def interrupt(writer):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TreeWriter, "close", interrupt)
        assert treegpu.call("detect", **keys, method="blobs").code == 130
    settings = yaml.safe_load(FORMAT_1_CONFIG.read_text()) | {"image": str(keys["image"])}
    for key in ("format", "command", "out", "device", "workers", "scheduler"):
        del settings[key]
    (tiles,) = (keys["out"] / WORK).iterdir()
    tiles.rename(tiles.with_name(fingerprint(["detect", settings], [keys["image"]])))
    run = treegpu("detect", **keys)
    assert (run.summary["method"], run.summary["tiles"]["resumed"]) == ("blobs", 6)
    assert "an earlier release began this run" in run.stderr


@pytest.mark.parametrize("kind", ["boxes", "points"])
def test_fit_fine_tunes_the_general_network(treegpu, saved, tmp_path, kind):
    image, trees = grove(shape=(260, 300))
    row, col, diameter = trees.T
    # Boxes half again as wide as the crowns are something that only these labels can teach.
    half = 0.75 * diameter
    boxes = {"xmin": col - half, "ymin": row - half, "xmax": col + half, "ymax": row + half}
    pd.DataFrame(boxes if kind == "boxes" else {"row": row, "col": col}).to_csv(tmp_path / "a.csv")
    steps = {"learned__steps": 10 if kind == "boxes" else 2, "learned__rate": 0.01}
    fitted = treegpu("fit", image=saved(image, name="a.tif"), reference=tmp_path / "a.csv", **steps)
    assert "general network" in fitted.summary["detector"]
    before, after = (treegpu("detect", image=saved(), model=model) for model in (None, fitted.out))
    assert (after.summary["trees"], after.summary["warnings"]) == (len(TREES), [])
    growth = layer(after).diameter_m.mean() / layer(before).diameter_m.mean()
    assert growth > 1.15 if kind == "boxes" else 0.9 < growth < 1.1


class SmoothPeaks(Detector):
    def candidates(self, least):
        smooth = gaussian_mean(self.surface, (6, 6))
        index, row, col = interior_peaks(smooth, least)
        score = smooth[index, row, col]
        return detect.Trees(index, row + 0.5, col + 0.5, torch.full_like(score, torch.nan), score)


def test_a_new_detector_is_one_class_and_one_line(treegpu, saved, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "smooth_peaks", sys.modules[__name__])
    monkeypatch.setitem(DETECTORS, "peaks", "smooth_peaks:SmoothPeaks")
    keys = {"image": saved(), "method": "peaks", "crown_diameter_m": "[3,6]"}
    whole, tiled = treegpu("detect", **keys), treegpu("detect", **keys, tile_px=90)
    assert whole.summary["trees"] == len(TREES)
    assert set(layer(whole).geometry) == set(layer(tiled).geometry)
    model = treegpu("fit", **keys, reference=whole.out, feature="exg").out
    assert treegpu("detect", image=saved(), model=model).summary["trees"] == len(TREES)


def test_the_training_script_writes_a_model_without_the_sets_for_scoring(
    data, tmp_path, monkeypatch
):
    for table in (data / "crowns").glob("**/trees.csv"):
        if "check-only" not in table.parts:
            folder, labels = tmp_path / table.parent.relative_to(data), pd.read_csv(table)
            name = (
                labels.image_path.mode()[0] if "palm" not in table.parts else labels.image_path[0]
            )
            (image,) = table.parent.glob(f"**/rgb/{name}" if "idtrees" in table.parts else name)
            (folder / image.parent.relative_to(table.parent)).mkdir(parents=True)
            shutil.copy(image, folder / image.relative_to(table.parent))
            labels[labels.image_path == name].to_csv(folder / "trees.csv")
    for folder, count in (
        ("crowns/neon/unlabelled", 1),
        ("naip-trees/train", 2),
        ("naip-trees/val", 2),
    ):
        (tmp_path / folder).mkdir(parents=True)
        for path in sorted((data / folder).iterdir())[:count]:
            shutil.copy(path, tmp_path / folder)

    def offline_start():
        network = CrownNet()
        network.load_state_dict(
            built_in("general").network.module(torch.device("cpu")).state_dict()
        )
        return network

    monkeypatch.setattr(train_general, "pretrained_network", offline_start)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda mode: None)
    options = ["--share", "0.0002", "--out", tmp_path / "model", "--work", tmp_path / "work"]
    monkeypatch.setattr(sys, "argv", list(map(str, ["train_general.py", tmp_path, *options])))
    with torch.random.fork_rng(devices=[]):
        train_general.main()
    model = read_model(tmp_path / "model")
    assert len(detect.find_trees(IMAGE, PIXEL_M, bands=model.bands, model=model)) == len(TREES)
    assert len(list((tmp_path / "work").iterdir())) == 2
