"""The forms in which images arrive. Each must give the clean file's trees, or say what is wrong."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from scipy.spatial import KDTree

from tests.detect.test_methods import orchard
from tests.helpers import rewrite
from tests.jobs.test_detect import NAMED, TRANSFORM

IMAGE, TREES = orchard()
BYTES = IMAGE.round().astype("u1")


@pytest.fixture
def saved(files, tmp_path):
    def save(name, values=BYTES, **changes):
        return rewrite(
            files["image"], tmp_path / name, values, **{"transform": TRANSFORM, **changes}
        )

    return save


@pytest.fixture
def finds(treegpu):
    def check(image, transform=TRANSFORM, trees=TREES, **keys):
        run = treegpu(
            "detect", image=image, **{"bands": NAMED, "tile_px": 100, "method": "blobs", **keys}
        )
        found = gpd.read_file(run.out / "trees.gpkg", layer="trees")
        col, row = ~transform @ (found.geometry.x.to_numpy(), found.geometry.y.to_numpy())
        distance, partner = KDTree(np.column_stack([row, col])).query(trees[:, :2])
        assert len(found) == len(trees)
        assert distance.max() < 0.5
        assert np.median(found.diameter_m[partner] / trees[:, 2]) == pytest.approx(1, abs=0.08)
        return run

    return check


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.5 / 55800, 0, 10, 0, -0.5 / 111412, 60)),
        ("EPSG:2229", Affine(1.6404, 0, 6.5e6, 0, -1.6404, 1.85e6)),
        ("EPSG:3857", Affine(1, 0, 1e6, 0, -1, 8399738)),
        ("EPSG:32631", Affine(0.5, 0, 5e5, 0, 0.5, -2e6)),
        ("EPSG:32631", TRANSFORM @ Affine.rotation(40)),
    ],
    ids=["degrees", "feet", "mercator", "south-up below the equator", "rotated"],
)
def test_any_ground_units(finds, saved, crs, transform):
    run = finds(saved("a.tif", crs=crs, transform=transform), transform)
    assert run.summary["area_m2"] == pytest.approx(130 * 170 / 4, rel=0.005)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("a.tif", BYTES, {"tiled": True, "compress": "lzw", "bigtiff": "yes"}),
        (
            "a.jp2",
            BYTES.astype("u2") * 8,
            {"driver": "JP2OpenJPEG", "reversible": "yes", "quality": 100},
        ),
        ("a.tif", (IMAGE * 200).astype("u2"), {}),
        ("a.tif", IMAGE / 255, {}),
    ],
    ids=["bigtiff", "11-bit jpeg 2000", "near the top of uint16", "reflectance"],
)
def test_any_format_and_range_of_values(finds, saved, name, values, options):
    finds(saved(name, values, **options))


def test_a_vrt_and_one_file_a_band(treegpu, finds, saved, tmp_path):
    rasterio.shutil.copy(saved("a.tif"), tmp_path / "mosaic.vrt", driver="VRT")
    finds(tmp_path / "mosaic.vrt")
    coarse = IMAGE[2:3].reshape(1, 65, 2, 85, 2).mean((2, 4))
    paths = (
        saved("n.tif", BYTES[3:]),
        saved("b.tif", coarse, transform=TRANSFORM @ Affine.scale(2)),
        saved("r é.tif", BYTES[:1]),
    )
    run = finds(f"[{','.join(map(str, paths))}]", bands="[n,b,r]")
    assert treegpu("detect", "--config", str(run.out / "config.yaml")).summary["trees"] == 20


def test_an_upsampled_image_gives_one_point_a_plateau(treegpu, saved):
    blocky = saved(
        "a.tif", BYTES.repeat(3, 1).repeat(3, 2), transform=TRANSFORM @ Affine.scale(1 / 3)
    )
    run = treegpu(
        "detect", image=blocky, bands=NAMED, method="maxima", maxima__sigma_m=0, min_distance_m=5
    )
    assert run.summary["trees"] == 20


@pytest.mark.parametrize("form", ["mask band", "zero fill"])
def test_nodata_stays_out_of_detection_and_of_a_later_assessment(
    treegpu, finds, saved, tmp_path, form
):
    keep = np.indices((130, 170))[1] >= 67
    image = saved("a.tif", BYTES * keep if form == "zero fill" else BYTES)
    if form == "mask band":
        with rasterio.open(image, "r+") as file:
            file.write_mask(keep)
    run = finds(image, trees=TREES[TREES[:, 1] > 67])
    assert run.summary["area_m2"] == keep.sum() / 4

    points = shapely.points(*TRANSFORM @ (TREES[:, 1], TREES[:, 0]))
    truth = gpd.GeoDataFrame(
        {"class": ["tree"] * 20 + ["roof"]}, geometry=[*points, points[4]], crs=32631
    )
    truth.to_file(tmp_path / "truth.gpkg")
    scored = treegpu("assess", result=run.out, reference=tmp_path / "truth.gpkg")
    assert (scored.summary["accuracy"]["reference"], scored.summary["accuracy"]["f"]) == (12, 1)


def test_likely_mistakes_get_a_warning(treegpu, saved, files, tmp_path):
    image = saved("a.tif")
    saved("b.tif", transform=TRANSFORM @ Affine.translation(85, 0))
    (tmp_path / "masks").mkdir()
    run = treegpu(
        "detect", image=tmp_path / "*.tif", bands="[red,green,blue,nri]", mask=tmp_path / "masks"
    )
    for words in ("did you mean nir", "overlap by 25%", "no file of the same stem"):
        assert words in run.stderr
    stored = treegpu("srm", **files).out / "statistics.json"
    assert "fits none" not in treegpu("srm", image=files["image"], statistics=stored).stderr
    assert "fits none" in treegpu("srm", image=image, statistics=stored, srm__scale=1).stderr


def test_what_cannot_work_is_refused(treegpu, saved, tmp_path):
    keys = {"image": saved("a.tif"), "bands": NAMED}
    (tmp_path / "cut.tif").write_bytes(keys["image"].read_bytes()[:70_000])
    for change, message in [
        ({"image": tmp_path / "cut.tif", "tile_px": 32}, "file is whole"),
        ({"bands": "[red,red,blue,nir]"}, "red twice"),
        ({"bands": "[b2,b3,b4,b8]"}, "or set feature"),
        ({"tile_px": 4}, "choose 32 to"),
        ({"workers": 2, "scheduler": "x"}, "give one of them"),
        ({"out": tmp_path / "a!b"}, "rename it"),
    ]:
        assert message in treegpu.refuses("detect", **keys | change)
