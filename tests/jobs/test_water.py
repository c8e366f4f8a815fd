import tarfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from rasterio.vrt import WarpedVRT

from benchmarks import water_accuracy
from benchmarks.water_cases import block_means, simulated
from tests.helpers import read
from tests.io.test_weather import STATION, hours
from treegpu import water
from treegpu.io.landsat import Landsat
from treegpu.io.raster import Raster

X, Y = 5e5, 5.54e6
TRUTH, NDVI = simulated(0, (96, 120)).astype("f4")
NDVI = NDVI.clip(0.05, 0.9)


def raster(path, values, pixel, shift=(0, 0), **profile):
    values, place = (
        values.reshape(-1, *values.shape[-2:]),
        Affine(pixel, 0, X + shift[1], 0, -pixel, Y - shift[0]),
    )
    count, rows, cols = values.shape
    with rasterio.open(
        path, "w", "GTiff", cols, rows, count, "EPSG:32632", place, values.dtype, **profile
    ) as file:
        file.write(values)
    return path


@pytest.fixture
def station(tmp_path):
    (tmp_path / "weather.csv").write_text(hours(), "utf-8")
    return {"weather": tmp_path / "weather.csv"} | {f"station__{k}": v for k, v in STATION.items()}


@pytest.fixture
def ready(tmp_path, station):
    return station | {
        "temperature": raster(tmp_path / "t.tif", block_means(TRUTH, 4) + 4, 1000),
        "ndvi": raster(tmp_path / "n.tif", NDVI, 250),
        "albedo": raster(tmp_path / "a.tif", np.full((48, 60), 0.18, "f4"), 500),
        "time": "2021-06-14T10:15Z",
    }


def landsat(folder, kind):
    """A scene of 20% red and 40% in every other band at about 300 K, with a cloud in one corner."""
    folder.mkdir()
    name, ones = "LC08_L1TP_195025_20210614", np.ones((40, 50))
    groups = {
        "PRODUCT": {
            "SPACECRAFT_ID": '"LANDSAT_8"',
            "DATE_ACQUIRED": "2021-06-14",
            "SCENE_CENTER_TIME": '"10:15:00.1Z"',
            "SUN_ELEVATION": 30,
        }
    }
    first, second = (
        {},
        {"TEMPERATURE_MULT_BAND_ST_B10": 0.00341802, "TEMPERATURE_ADD_BAND_ST_B10": 149},
    )
    files, warm = {}, 300 + np.sin(np.arange(50) / 5) * ones
    for n in (2, 4, 5, 6, 7):
        share = 0.2 if n == 4 else 0.4
        first |= {f"REFLECTANCE_MULT_BAND_{n}": 2e-5, f"REFLECTANCE_ADD_BAND_{n}": -0.1}
        second |= {f"REFLECTANCE_MULT_BAND_{n}": 2.75e-5, f"REFLECTANCE_ADD_BAND_{n}": -0.2}
        stored = {
            "level2": (f"SR_B{n}", (share + 0.2) / 2.75e-5),
            "espa": (f"sr_band{n}", share * 1e4),
        }
        key, value = stored.get(kind, (f"B{n}", (share / 2 + 0.1) / 2e-5))
        files[key] = value * ones
    for n, k1, k2, kelvin in (
        (10, 774.8853, 1321.0789, warm),
        (11, 480.8883, 1201.1442, 28 + 0.9 * warm),
    ):
        first |= {
            f"RADIANCE_MULT_BAND_{n}": 3.342e-4,
            f"RADIANCE_ADD_BAND_{n}": 0.1,
            f"K1_CONSTANT_BAND_{n}": k1,
            f"K2_CONSTANT_BAND_{n}": k2,
        }
        stored = {
            "level2": ("ST_B10", (warm - 149) / 0.00341802),
            "espa": (f"bt_band{n}", 10 * kelvin),
        }
        key, value = stored.get(kind, (f"B{n}", (k1 / np.expm1(k2 / kelvin) - 0.1) / 3.342e-4))
        files[key] = value
    key, clear, cloud = {
        "early": ("BQA", 20480, 53248),
        "collection1": ("BQA", 2720, 2800),
        "espa": ("pixel_qa", 322, 480),
    }.get(kind, ("QA_PIXEL", 21824, 22280))
    files[key] = np.where(np.add(*np.indices(ones.shape)) < 5, cloud, clear)
    groups["PRODUCT"] |= {} if kind == "early" else {"COLLECTION_NUMBER": "01"}
    groups |= {"LEVEL2_PARAMETERS": second} if kind == "level2" else {}
    lines = [
        f"GROUP = {g}\n" + "".join(f"  {k} = {v}\n" for k, v in own.items()) + f"END_GROUP = {g}\n"
        for g, own in (groups | {"LEVEL1_RESCALING": first}).items()
    ]
    (folder / f"{name}_MTL.txt").write_text("".join(lines))
    for key, values in files.items():
        values[-1] *= "QA" in key.upper()
        raster(folder / f"{name}_{key}.TIF", values.round().astype("u2"), 30)
    return folder, warm


@pytest.mark.parametrize("kind", ["early", "collection1", "collection2", "level2", "espa"])
def test_each_kind_of_scene_gives_its_surface(treegpu, station, tmp_path, kind):
    folder, warm = landsat(tmp_path / "scene", kind)
    with tarfile.open(tmp_path / "scene.tar.gz", "w:gz") as archive:
        archive.add(folder, "within")
    run = treegpu("et", **station, scene=tmp_path / "scene.tar.gz" if kind == "level2" else folder)
    surface, flags = read(run.out / "surface.tif"), read(run.out / "flags.tif")[0]
    assert ((flags == 6).sum(), (flags == 0).sum()) == (15, 50)
    np.testing.assert_array_equal(np.isnan(read(run.out / "et.tif")[0]), np.isin(flags, (0, 6)))
    if kind != "level2":
        assert run.summary["water_vapour_cm"] == pytest.approx(
            1.839, abs=0.15 if kind == "espa" else 0.03
        )
        greys = (water.emissivity(1 / 3, 0.2, n) for n in (10, 11))
        warm = water.split_window(warm, 28 + 0.9 * warm, *greys, 1.839).numpy()
    np.testing.assert_allclose(surface[0, 5:-1], warm[5:-1], atol=0.3 if kind == "espa" else 0.03)
    np.testing.assert_allclose(surface[1:3, 20, 20], [1 / 3, 0.3786], atol=1e-3)
    assert set(run.summary["files"]) == {own.name for own in run.out.iterdir()}


def test_a_scenes_faults_are_named(treegpu, station, tmp_path):
    folder, _ = landsat(tmp_path / "scene", "collection2")
    both = treegpu("et", **station, scene=folder)
    next(folder.glob("*B11.TIF")).unlink()
    single = treegpu("et", **station, scene=next(folder.glob("*MTL.txt")))
    assert "from band 10 alone" in single.stderr
    assert (
        np.nanmax(abs(read(single.out / "surface.tif")[0] - read(both.out / "surface.tif")[0])) < 3
    )
    assert "needs bands 10 and 11" in treegpu.refuses(
        "et", **station, scene=folder, thermal__method="split_window"
    )
    next(folder.glob("*B5.TIF")).unlink()
    assert "lacks band 5" in treegpu.refuses("et", **station, scene=folder)
    (tmp_path / "cut.tar").write_bytes(b"x" * 700)
    assert "no whole tar" in treegpu.refuses("et", **station, scene=tmp_path / "cut.tar")
    assert "no Landsat scene" in treegpu.refuses("et", **station, scene=station["weather"])


@pytest.mark.parametrize(
    ("name", "coldest", "warmest"),
    [("mendoza", 295, 307), ("para", 293, 301), ("marburg", 297, 309), ("collection2", 200, 300),
     ("collection2/LC09_L1TP_112081_20220209_20220209_02_T1.tar", 280, 325)],
)  # fmt: skip
def test_every_real_scene_is_read(data, tmp_path, name, coldest, warmest):
    scene = Landsat.open(data / "landsat" / name, tmp_path)
    number, whole = min(scene.thermal), scene.grid.whole
    kelvin = water.brightness_temperature(
        scene.thermal[number].read(whole), *scene.constants[number]
    )
    low, high = np.nanpercentile(kelvin, (1, 99))
    assert coldest < low < high < warmest
    assert 0.15 < np.nanmedian(scene.reflectance["nir"].read(whole)) < 0.6
    assert (scene.clouds(whole).mean() > 0.3) == (name == "collection2")


def test_irrigated_fields_are_wetter_than_bare_ground(data, tmp_path):
    lush, bare, reference = water_accuracy.mendoza(tmp_path)
    assert lush > bare + 0.5
    assert lush == pytest.approx(reference, rel=0.2)


def test_the_three_routes_agree_on_the_fine_grid(treegpu, ready):
    runs = {route: treegpu("et", **ready, route=route) for route in (None, "et", "fusion")}
    coarse = read(runs["et"].out / "coarse/et.tif")[0]
    fine = {route: read(run.out / "et.tif")[0] for route, run in runs.items()}
    np.testing.assert_allclose(block_means(fine["et"], 4), coarse, atol=1e-3)
    np.testing.assert_allclose(
        block_means(read(runs[None].out / "temperature.tif")[0], 4),
        block_means(TRUTH, 4) + 4,
        atol=1e-3,
    )
    for own in (fine[None], fine["fusion"]):
        assert own.shape == NDVI.shape
        assert abs(own.mean() - coarse.mean()) < 0.1
        assert np.corrcoef(own.ravel(), fine["et"].ravel())[0, 1] > 0.8
    slope = np.polyfit(block_means(NDVI, 4).ravel(), coarse.ravel(), 1)[0]
    assert runs["fusion"].summary["slope_mm"] == pytest.approx(slope, rel=1e-3)
    for route in (None, "fusion"):
        tiled = treegpu("et", **ready, route=route, tile_px=50)
        np.testing.assert_allclose(read(tiled.out / "et.tif")[0], fine[route], atol=2e-3)


@pytest.mark.parametrize("route", ["fusion", "temperature"])
def test_a_small_orchard_is_mapped_whole_with_wetter_crowns(treegpu, ready, tmp_path, route):
    crowns = np.add(*np.indices((110, 130))) % 4 < 2
    coarse = {
        "temperature": raster(tmp_path / "t.tif", 312 - 12 * NDVI, 30),
        "ndvi": raster(tmp_path / "n.tif", NDVI, 30),
        "albedo": None,
    }
    orchard = raster(tmp_path / "o.tif", 0.15 + 0.7 * crowns.astype("f4"), 5, (622, 953))
    run = treegpu("et", **ready | coarse, covariate=orchard, route=route, sebs__canopy_height_m=6)
    et = read(run.out / "et.tif")[0]
    assert np.isfinite(et).all()
    assert et[crowns].mean() > et[~crowns].mean()


def test_a_covariate_in_another_crs_gives_the_same_in_tiles(treegpu, tmp_path):
    image = raster(tmp_path / "z.tif", block_means(TRUTH, 4), 1000)
    with (
        rasterio.open(raster(tmp_path / "y.tif", NDVI, 250)) as file,
        WarpedVRT(file, crs=3035, nodata=np.nan) as warped,
    ):
        rasterio.shutil.copy(warped, tmp_path / "other.tif")
    whole, tiled = (
        read(
            treegpu("downscale", image=image, covariate=tmp_path / "other.tif", tile_px=side).out
            / "downscaled.tif"
        )
        for side in (None, 45)
    )
    np.testing.assert_allclose(tiled, whole, atol=0.01)
    filled = raster(tmp_path / "f.tif", np.where(NDVI > 0.8, -9999, NDVI).astype("f4"), 250)
    assert "holds -9999" in treegpu("downscale", image=image, covariate=filled).stderr


def test_zones_and_rows_get_their_exact_share(treegpu, ready, tmp_path):
    crowns = [
        shapely.box(X + 200 + 300 * k, Y - 900 * row - 100, X + 400 + 300 * k, Y - 900 * row)
        for row in (0, 5)
        for k in range(40)
    ]
    zones = gpd.GeoDataFrame(
        {"name": ["=a", *"b" * 80]}, geometry=[*crowns, shapely.box(0, 5e6, 9, 5e6 + 9)], crs=32632
    )
    zones.to_crs(4326).to_file(tmp_path / "zones.gpkg")
    run = treegpu(
        "et", **ready, zones=tmp_path / "zones.gpkg", rows__group="true", crop="walnut", tile_px=32
    )
    et, potential = read(run.out / "et.tif")[0], 1.1 * run.summary["reference_et_mm"]
    table = gpd.read_file(run.out / "zones.gpkg", layer="zones")
    mean = 0.25 * et[0, 0] + 0.75 * et[0, 1]
    expected = {
        "et_mm": mean, "et_std_mm": 0.1875**0.5 * abs(et[0, 0] - et[0, 1]),
        "potential_mm": potential,
        "deficit_litres": (potential - mean) * 20_000, "thermal_pixels": 0.02,
    }  # fmt: skip
    assert {key: table[key][0] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert np.isnan(table.et_mm[80])
    assert "1 of 81 zones" in run.stderr
    rows = pd.read_csv(run.out / "rows.csv").set_index("row_id")
    assert sorted(rows.trees) == [1, 40, 40]
    assert rows.et_mm[table.row_id[0]] == pytest.approx(table.et_mm[:40].mean())
    assert pd.read_csv(run.out / "zones.csv").name[0] == "'=a"
    assert "not single plants" in (run.out / "report.html").read_text("utf-8")


def test_units_of_ready_made_rasters_are_checked(treegpu, ready, tmp_path):
    usual = read(treegpu("et", **ready, route="fusion").out / "et.tif")
    celsius = ready | {
        "temperature": raster(tmp_path / "c.tif", read(ready["temperature"]) - 273.15, 1000)
    }
    assert "set thermal.unit" in treegpu.refuses("et", **celsius)
    celsius["ndvi"] = raster(tmp_path / "i.tif", (1e4 * NDVI).round().astype("i2"), 250)
    run = treegpu("et", **celsius, thermal__unit="celsius", route="fusion")
    np.testing.assert_allclose(read(run.out / "et.tif"), usual, atol=0.01)
    assert "sun is down" in treegpu.refuses("et", **ready | {"time": "2021-06-14T01:00Z"})
    assert "no weather for 2021-06-20" in treegpu.refuses(
        "et", **ready | {"time": "2021-06-20T10:00Z"}
    )


@pytest.mark.parametrize(
    ("pixel", "shift", "slack"),
    [(250, (750, 250), 1e-3), (250, (125, 375), 1e-3), (270, (0, 0), 1e-3)],
)
def test_downscaling_keeps_the_coarse_means_on_offset_grids(treegpu, tmp_path, pixel, shift, slack):
    coarse = block_means(np.stack([TRUTH, 2 * TRUTH[::-1]]), 4)
    coarse[:, 9:11, 12] = np.nan
    image = raster(tmp_path / "z.tif", coarse, 1000)
    covariate = raster(tmp_path / "y.tif", NDVI[3:, 1:], pixel, shift)
    runs = [
        treegpu("downscale", image=image, covariate=covariate, tile_px=side) for side in (None, 45)
    ]
    whole, tiled = (read(run.out / "downscaled.tif") for run in runs)
    assert whole.shape == read(runs[0].out / "variance.tif").shape == (2, 93, 119)
    np.testing.assert_allclose(tiled, whole, atol=2 * slack)
    means = Raster.open(runs[0].out / "downscaled.tif", "a").read_on(
        Raster.open(image, "b").grid, "average"
    )
    assert np.nanmax(abs(means - coarse)[:, 1:-1, 1:-1]) < 2 * slack
    assert "not swapped" in treegpu.refuses(
        "downscale", image=covariate, covariate=raster(tmp_path / "c.tif", coarse[0], 1000)
    )


def test_values_are_compared_on_the_coarser_grid(treegpu, tmp_path):
    other = block_means(TRUTH + 5 * NDVI, 2)
    result, reference = (
        raster(tmp_path / "a.tif", TRUTH, 250),
        raster(tmp_path / "b.tif", 10 * other[2:], 500, (1000, 0)),
    )
    run = treegpu("assess", result=result, reference=reference, reference_scale=0.1, tile_px=32)
    error = -block_means(5 * NDVI, 2)[2:]
    expected = {
        "bias": error.mean(), "std": error.std(), "rmse": np.sqrt(np.mean(error**2)),
        "pixels": error.size,
        "correlation": np.corrcoef(other[2:].ravel(), block_means(TRUTH, 2)[2:].ravel())[0, 1],
    }  # fmt: skip
    assert {key: run.summary["accuracy"][key] for key in expected} == pytest.approx(
        expected, rel=1e-3
    )
    np.testing.assert_allclose(read(run.out / "error.tif")[0], error, atol=1e-3)
    assert "set reference_scale" in treegpu("assess", result=result, reference=reference).stderr
    assert "valid_range leaves no pixel" in treegpu.refuses(
        "assess", result=result, reference=reference, valid_range="[200,400]"
    )
