import shutil
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.crs import CRS
from skimage.measure import label

from treegpu import InputError, TreegpuWarning
from treegpu.io.grid import Grid
from treegpu.io.samples import read_samples
from treegpu.shapes import outlines

GRID = Grid((10, 12), Affine(2, 0, 500_000, 0, -2, 5_800_020), CRS.from_epsg(32631))
EXPECTED = np.zeros((10, 12), np.uint8)
EXPECTED[1:4, 1:5], EXPECTED[6:9, 5:11] = 1, 2


def box(top, left, bottom, right):
    return shapely.box(*GRID.xy(bottom, left), *GRID.xy(top, right))


def frame(shapes=None, **columns):
    shapes = shapes or [box(1, 1, 4, 5), box(6, 5, 9, 11)]
    return gpd.GeoDataFrame(columns or {"class": ["tree", "prés"]}, geometry=shapes, crs=GRID.crs)


def burnt(features, path, column=None, **options):
    features.to_file(path, **options)
    samples = read_samples(path, "training", GRID, column)
    return SimpleNamespace(names=samples.names, labels=samples.on(GRID))


@pytest.mark.parametrize(
    ("name", "epsg", "options"),
    [("a.gpkg", 3857, {}), ("a.geojson", 4326, {}), ("a.shp", 28992, {"encoding": "cp1252"})],
)
def test_formats_and_projections_give_the_same_pixels(tmp_path, name, epsg, options):
    classes = burnt(frame().to_crs(epsg), tmp_path / name, **options)
    assert classes.names == ("tree", "prés")
    np.testing.assert_array_equal(classes.labels, EXPECTED)


def test_kml_takes_classes_from_names(tmp_path):
    classes = burnt(frame(Name=["tree", "grass"]).to_crs(4326), tmp_path / "a.kml", driver="KML")
    assert classes.names == ("tree", "grass")
    np.testing.assert_array_equal(classes.labels, EXPECTED)


def test_a_zipped_shapefile_without_a_crs_takes_the_images(tmp_path):
    (tmp_path / "in").mkdir()
    frame().to_file(tmp_path / "in/a.shp")
    (tmp_path / "in/a.prj").unlink()
    with pytest.warns(TreegpuWarning, match="no usable CRS"):
        samples = read_samples(
            shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"), "training", GRID
        )
    np.testing.assert_array_equal(samples.on(GRID), EXPECTED)


def test_untidy_shapes_and_names_are_repaired(tmp_path):
    corners = [GRID.xy(*position) for position in ((0.9, 1), (4, 5), (0.9, 5), (4, 1))]
    shapes = [
        shapely.Polygon(corners),
        shapely.force_3d(shapely.MultiPolygon([box(1, 1, 2, 5), box(2.2, 1, 4, 5)]), 12),
        shapely.Polygon(),
        None,
        box(6, 5, 9, 11),
        box(60, 50, 90, 110),
    ]
    names = ["Tree", "tree ", "TREE", "tree", "Grass", "grass"]
    classes = burnt(frame(shapes, Land_Cover=names, id=range(6)), tmp_path / "a.gpkg")
    assert classes.names == ("tree", "grass")
    np.testing.assert_array_equal(classes.labels, EXPECTED)


def test_points_and_tiny_polygons_label_their_pixel(tmp_path):
    shapes = [shapely.Point(GRID.xy(2.9, 3.1)), box(5.1, 7.1, 5.3, 7.3)]
    classes = burnt(frame(shapes, code=[10.0, 9.0]), tmp_path / "a.gpkg")
    assert classes.names == ("9", "10")
    assert (classes.labels[2, 3], classes.labels[5, 7], classes.labels.sum()) == (2, 1, 3)


def test_disputed_pixels_are_left_out(tmp_path):
    with pytest.warns(TreegpuWarning, match="pixels two classes"):
        classes = burnt(frame([box(0, 0, 2, 3), box(0, 2, 2, 5)]), tmp_path / "a.gpkg")
    assert classes.labels[0, :5].tolist() == [1, 1, 0, 2, 2]


def test_an_unclear_class_column_lists_the_candidates(tmp_path):
    features = frame(soort=["a", "b"], wijk=["c", "d"])
    with pytest.raises(InputError, match="one of soort, wijk"):
        burnt(features, tmp_path / "a.gpkg")
    assert burnt(features, tmp_path / "a.gpkg", "Wijk").names == ("c", "d")


@pytest.mark.parametrize("seed", range(3))
def test_outlines_are_valid_and_cover_their_pixels(seed):
    ids = label(np.random.default_rng(seed).random(GRID.shape) < 0.55, connectivity=2)
    polygons = outlines(ids, GRID.transform)
    assert shapely.is_valid(polygons).all()
    np.testing.assert_allclose(shapely.area(polygons), 4 * np.bincount(ids.ravel())[1:])
    row, col = np.nonzero(ids)
    assert shapely.contains_xy(polygons[ids[row, col] - 1], *GRID.xy(row + 0.5, col + 0.5)).all()
