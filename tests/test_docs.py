"""Every example in the docs is run, on small drawn files under the names that the docs use."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from PIL import Image

from tests.helpers import read, rewrite
from tests.io.test_weather import hours
from tests.jobs.test_water import NDVI, TRUTH, landsat, raster
from treegpu import synthetic
from treegpu.cli import main
from treegpu.detect.methods.learned.general import fitting as general_fitting
from treegpu.detect.methods.learned.town import fitting as town_fitting
from treegpu.io.weather import read_weather
from treegpu.jobs.demo import write_scene
from treegpu.water import StationSettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BANDS = "bands=[blue,green,red,nir]"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    words = (shlex.split(line, comments=True) for line in lines)
    return [own[1:] for own in words if own[0] == "treegpu" and own[1] != "COMMAND"]


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """A folder with each input that the docs name."""
    folder, scene = tmp_path_factory.mktemp("desk"), synthetic.draw_scene((40, 48), seed=4)
    files = write_scene(folder, scene)
    for name in ("tiles", "labels", "photos", "labelled", "boxes"):
        (folder / name).mkdir()
    assert (
        main(["sharpen", f"image={files['image']}", f"pan={files['pan']}", f"out={folder}/s"]) == 0
    )
    for name in ("scene.tif", "tiles/a.tif"):
        shutil.copy(folder / "s/sharpened.tif", folder / name)
    for name in ("samples.gpkg", "check.gpkg"):
        shutil.copy(files["training"], folder / name)
    row, col, radius = scene.trees.T
    shapes = {
        "points": shapely.points(col / 2, -row / 2), "labels/a": shapely.points(col / 2, -row / 2),
        "plots": shapely.box([0, 48], -80, [48, 96], 0), "buildings": [shapely.box(5, -20, 20, -5)],
        "roads": [shapely.LineString([(0, -40), (96, -45)])],
    }  # fmt: skip
    for name, own in shapes.items():
        gpd.GeoSeries(own, crs=32631).translate(5e5, 58e5).to_file(folder / f"{name}.gpkg")
    picture = read(folder / "scene.tif")[2::-1].transpose(1, 2, 0)
    for name in ("photos/a", "photos/b", "labelled/a"):
        Image.fromarray((picture / picture.max() * 255).clip(0).astype("u1")).save(
            folder / f"{name}.png"
        )
    boxes = np.column_stack([0 * row, col / 192, row / 160, radius / 96, radius / 80])
    np.savetxt(folder / "boxes/a.txt", boxes[((boxes >= 0) & (boxes <= 1)).all(1)], "%g")
    (folder / "field.csv").write_text(
        "dbh_cm,crown_diameter_m,height_m,crown_height_m\n20,4,8,5\n35,7,11,7\n50,9,15,9\n60,11,16,10\n"
    )

    (folder / "station.csv").write_text(hours(), "utf-8")
    for band in landsat(folder / "landsat", "collection2")[0].glob("*.TIF"):
        place = Affine(30, 0, 5e5 - 600, 0, -30, 58e5 + 600)
        rewrite(files["pan"], folder / "moved.tif", read(band), transform=place).replace(band)
    raster(folder / "lst.tif", TRUTH[2::4, 2::4], 1000)
    for name, values in {"ndvi": NDVI, "aster": TRUTH, "albedo": 0.3 - NDVI / 5}.items():
        raster(folder / f"{name}.tif", values, 250)
    return folder


@pytest.mark.parametrize("page", [own for own in PAGES if commands(own)], ids=lambda own: own.name)
def test_the_commands_run(page, desk, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(desk, tmp_path / "desk"))
    monkeypatch.setitem(town_fitting._PLANS, "builtin", (3e-3, 1, 12, 12))
    monkeypatch.setattr(general_fitting, "MOST_STEPS", 2)
    for words in commands(page):
        assert main(words) == 0, words


@pytest.mark.filterwarnings("ignore::treegpu.TreegpuWarning")
def test_the_python_examples_run(desk, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(desk, tmp_path / "desk"))
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")), {})
    assert "torch.Size([2, 192, 192])" in capsys.readouterr().out


def test_the_example_files_are_read(desk, tmp_path, treegpu):
    (rules,), (table,) = (
        blocks(ROOT / "docs/rules.md", "yaml"),
        blocks(ROOT / "docs/weather.md", "csv"),
    )
    for name, text in (("rules.yaml", rules), ("w.csv", table)):
        (tmp_path / name).write_text(text, "utf-8")
    assert treegpu("green", image=desk / "scene.tif", rules=tmp_path / "rules.yaml").summary[
        "trees_m2"
    ]
    wind = read_weather(tmp_path / "w.csv", StationSettings()).values["wind"]
    assert wind.tolist() == [1.3, 1.1]
    (statistics,) = blocks(ROOT / "docs/outputs.md", "json")
    (tmp_path / "s.json").write_text(statistics)
    image = rewrite(desk / "ms.tif", tmp_path / "two.tif", read(desk / "ms.tif")[2:])
    assert treegpu("srm", image=image, statistics=tmp_path / "s.json").summary["trees"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in (re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in titles)


def test_the_page_of_settings_is_current():
    page = runpy.run_path(str(ROOT / "docs/settings.py"))["page"]()
    assert page == (ROOT / "docs/settings.md").read_text("utf-8"), "run python docs/settings.py"


def test_the_readmes_picture_is_drawn(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/figures.py", tmp_path], check=True)
    assert (tmp_path / "demo.jpg").stat().st_size > 50_000
