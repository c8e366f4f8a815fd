import numpy as np
import pytest
from affine import Affine
from rasterio.crs import CRS

from tests.helpers import rewrite
from treegpu.io.grid import Grid
from treegpu.io.raster import Raster, resample


@pytest.mark.parametrize(
    ("epsg", "transform", "expected"),
    [
        (32631, Affine(2, 0, 593e3, 0, -3, 5747e3), (3, 2)),
        (32631, Affine.translation(593e3, 5747e3) @ Affine.rotation(30) @ Affine.scale(2), (2, 2)),
        (2229, Affine(2, 0, 6.5e6, 0, -2, 1.85e6), (0.6096, 0.6096)),
        # At 60 degrees north, a degree is 111,412 m of latitude and 55,800 m of longitude.
        (4326, Affine(1e-4, 0, 10, 0, -1e-4, 60), (11.1412, 5.58)),
        (3857, Affine(2, 0, 1e6, 0, -2, 8399737.9), (1.0008, 1.0025)),
    ],
)
def test_pixel_sizes_are_true_metres(epsg, transform, expected):
    grid = Grid((4, 4), transform, CRS.from_epsg(epsg))
    assert grid.pixel_size_m == pytest.approx(expected, rel=2e-4)
    assert grid.pixel_area_m2() == pytest.approx(np.prod(expected), rel=4e-4)


@pytest.mark.parametrize(
    ("dtype", "fill", "tag"),
    [("uint16", 65535, 65535), ("int16", -9999, -9999), ("float32", np.nan, None),
     ("float64", -1.7e308, None), ("float32", -3.4e38, -3.4e38), ("uint16", 0, None)],
)  # fmt: skip
def test_every_form_of_nodata_reads_as_nan(files, tmp_path, dtype, fill, tag):
    values = np.full((3, 6, 7), 50, dtype)
    values[:, :2, :3] = fill
    values[:, 4, 4] = 0
    ours = Raster.open(
        rewrite(files["image"], tmp_path / "a.tif", values, nodata=tag), "image"
    ).read()
    assert np.isnan(ours[:, :2, :3]).all()
    assert np.isnan(ours).sum() == 18


def test_a_true_alpha_is_a_mask_unless_it_is_named(files, tmp_path):
    values = np.full((4, 6, 7), 255, np.uint8)
    values[3, 2] = 0
    path = rewrite(files["image"], tmp_path / "a.tif", values, photometric="rgb", alpha="yes")
    raster = Raster.open(path, "image")
    assert raster.roles == ("red", "green", "blue")
    assert np.isnan(raster.read()).sum() == 3 * 7
    named = Raster.open(path, "image", bands=["red", "green", "blue", "nir"])
    np.testing.assert_array_equal(named.read(), values)


def test_near_infrared_tagged_as_alpha_is_data(data):
    values = Raster.open(data / "awkward/nir_tagged_as_alpha.tif", "image").read()
    assert len(values) == 4
    assert np.isfinite(values).all()


def test_resampling_works_without_georeferencing():
    values = np.arange(24, dtype=np.float32).reshape(1, 4, 6)
    source = Grid((4, 6), Affine.identity())
    ours = resample(values, source, source.derived(Affine.scale(2), (2, 3)), "average")
    np.testing.assert_allclose(ours, values.reshape(1, 2, 2, 3, 2).mean((2, 4)))
