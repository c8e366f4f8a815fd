from datetime import datetime

import numpy as np
import pytest
import shapely
import shapely.affinity
import torch
from affine import Affine
from skimage import morphology
from sklearn.decomposition import PCA

from benchmarks import naip
from benchmarks.detect_accuracy import scored
from treegpu import InputError, detect
from treegpu.detect import DetectSettings, MaximaSettings, TemplateSettings, TreeMaskSettings
from treegpu.detect.methods.maxima import morphology_chain
from treegpu.detect.methods.templates.empirical import empirical_templates
from treegpu.detect.methods.templates.rendering import render
from treegpu.io.grid import Grid
from treegpu.io.models import read_model, write_model

BANDS = ("red", "green", "blue", "nir")
SOIL, LEAF = np.array([120, 110, 90, 130]), np.array([40, 75, 40, 180])
CASES = {
    "blobs": DetectSettings(),
    "templates": DetectSettings(method="templates"),
    **{
        w: DetectSettings(method="maxima", maxima=MaximaSettings(window=w))
        for w in ("fixed", "blocks", "semivariance")
    },
}
every_method = pytest.mark.parametrize("settings", CASES.values(), ids=CASES)


def orchard(seed=0, shape=(130, 170), lawns=False):
    """Round crowns on soil at 0.5 m: the image, and each tree's row, column and diameter."""
    rng = np.random.default_rng(seed)
    places = np.mgrid[18 : shape[0] - 10 : 31, 18 : shape[1] - 10 : 33].reshape(2, -1).T
    trees = np.column_stack(
        [places + rng.uniform(-3, 3, places.shape), rng.uniform(5, 9, len(places))]
    )
    row, col = np.indices(shape) + 0.5
    away = np.array([np.hypot(row - r, col - c) / d for r, c, d in trees])
    cover = 1 / (1 + away**8) * (1 - 0.15 * np.minimum(away, 1) ** 2)
    image = SOIL[:, None, None] + (LEAF - SOIL)[:, None, None] * cover.max(0)
    rough = np.ones(len(trees), bool) if not lawns else np.arange(len(trees)) % 3 > 0
    image *= 1 + 0.1 * lawns * cover[rough].max(0) * rng.normal(size=shape)
    return (image + rng.normal(0, 1, image.shape)).astype("f4"), trees[rough]


def gaps(found, trees):
    return np.hypot(
        found.row.cpu().numpy()[:, None] - trees[:, 0],
        found.col.cpu().numpy()[:, None] - trees[:, 1],
    )


@every_method
def test_an_orchard_is_found_and_sized(settings, device):
    image, trees = orchard()
    found = detect.find_trees(
        torch.tensor(image, device=device), 0.5, bands=BANDS, settings=settings
    )
    assert len(found) == len(trees)
    assert gaps(found, trees).min(0).max() < 2.5
    np.testing.assert_allclose(
        found.diameter_m.cpu()[gaps(found, trees).argmin(0)], trees[:, 2], rtol=0.35
    )


@every_method
def test_gain_batching_and_nodata_change_no_tree(settings):
    image, _ = orchard()
    holed = image * 40
    holed[:, 97:, :] = holed[2, 30:36, 30:36] = np.nan
    plain = detect.find_trees(image, 0.5, bands=BANDS, settings=settings)
    batch = detect.find_trees(np.stack([image / 255, holed]), 0.5, bands=BANDS, settings=settings)
    for own, expected in (
        (batch[batch.image == 0], plain),
        (batch[batch.image == 1], plain[plain.row < 97]),
    ):
        assert len(own) == len(expected)
        assert gaps(own, torch.stack([expected.row, expected.col], 1).numpy()).min(0).max() < 0.3


@every_method
@pytest.mark.parametrize(
    ("shape", "fill"), [((1, 1), 5), ((3, 2), 5), ((40, 50), 5), ((40, 50), 0), ((40, 50), np.nan)]
)
def test_nothing_to_find_gives_length_zero(settings, shape, fill):
    found = detect.find_trees(
        np.full((4, *shape), fill), 0.5, bands=BANDS, settings=settings, grow=True
    )
    assert found.row.shape == found.diameter_m.shape == (0,)
    assert found.radii_m.shape == (0, 32)


@every_method
def test_the_lazy_device_gives_the_cpus_trees(settings, lazy):
    image = torch.tensor(orchard(shape=(40, 70))[0])
    expected, found = (
        detect.find_trees(image.to(d), 0.5, bands=BANDS, settings=settings) for d in ("cpu", lazy)
    )
    assert found.col.device.type == "lazy"
    np.testing.assert_allclose(found.col.cpu(), expected.col, atol=1e-3)


def test_grown_outlines_follow_an_oval_and_do_not_overlap():
    row, col = np.indices((70, 110)) + 0.5
    crowns = [
        np.hypot((row - 35) / 12, (col - 25) / 8),
        np.hypot(row - 35, col - 65) / 9,
        np.hypot(row - 35, col - 82) / 9,
    ]
    image = 1 + np.max([(1 - 0.3 * np.minimum(own, 1) ** 2) / (1 + own**20) for own in crowns], 0)
    found = detect.find_trees(
        image, 0.5, settings=DetectSettings(crown_diameter_m=(5, 14)), grow=True
    )
    found = found[found.col.argsort()]
    grid = Grid((70, 110), Affine.identity(), None, 0.5)
    oval, left, right = found.crowns_to_geodataframe(
        grid.transform, pixel_size_m=grid.pixel_size_m
    ).geometry
    true = shapely.affinity.scale(shapely.Point(25, 35).buffer(1), 8, 12)
    assert (oval & true).area / (oval | true).area > 0.88
    assert (left & right).area < 1e-3
    assert left.area == pytest.approx(np.pi * 81, rel=0.15)


def test_the_tree_mask_drops_smooth_lawns():
    image, trees = orchard(lawns=True)
    counts = [
        len(
            detect.find_trees(
                image, 0.5, bands=BANDS, settings=DetectSettings(tree_mask=TreeMaskSettings(**mask))
            )
        )
        for mask in ({}, {"min_greenness": 0.3, "min_roughness": 0.03}, {"min_greenness": 0.9})
    ]
    assert counts == [20, len(trees), 0]


def test_features_follow_their_definitions():
    image = orchard()[0].astype(float)
    red, green, blue, nir = image
    component = PCA(1).fit_transform(image.reshape(4, -1).T)[:, 0]
    np.testing.assert_allclose(detect.feature(image, "ndvi", BANDS), (nir - red) / (nir + red))
    np.testing.assert_allclose(
        detect.feature(image, "exg", BANDS),
        (2 * green - red - blue) / (red + green + blue),
        atol=1e-12,
    )
    np.testing.assert_allclose(
        detect.feature(image, "-band4"), (nir.mean() - nir) / np.sqrt((nir**2).mean()), atol=1e-12
    )
    assert abs(
        np.corrcoef(detect.feature(image, "pc1").flatten(), component)[0, 1]
    ) == pytest.approx(1)


def test_sharpening_equals_gram_schmidt_done_step_by_step(device):
    rng = np.random.default_rng(0)
    image, pan = rng.normal(50, 9, (3, 400)) + rng.normal(0, 9, 400), rng.normal(300, 40, 400)
    vectors = np.vstack([image.mean(0), image]) - np.append(image.mean(), image.mean(1))[:, None]
    basis, weights = np.linalg.qr(vectors.T)
    basis[:, 0] = np.sign(weights[0, 0]) * (pan - pan.mean()) / np.linalg.norm(pan - pan.mean())
    expected = (basis @ weights).T[1:] + image.mean(1)[:, None]
    result = detect.sharpen(
        torch.tensor(image.reshape(3, 20, 20), device=device), pan.reshape(20, 20)
    )
    np.testing.assert_allclose(result.cpu().reshape(3, -1), expected)
    np.testing.assert_array_equal(
        detect.sharpen(image.reshape(3, 20, 20), np.ones((20, 20))).flatten(1), image
    )


def test_the_morphology_chain_equals_scikit_images(device):
    image, disk = orchard()[0][3], morphology.disk(2)
    expected = morphology.closing(
        morphology.opening(image, disk, mode="ignore"), disk, mode="ignore"
    )
    expected = morphology.reconstruction(
        morphology.erosion(expected, disk, mode="ignore"), expected
    )
    expected = morphology.closing(expected, disk, mode="ignore")
    expected = morphology.reconstruction(
        morphology.dilation(expected, disk, mode="ignore"), expected, "erosion"
    )
    np.testing.assert_array_equal(
        morphology_chain(torch.tensor(image, device=device), 2).cpu(), expected
    )


def test_a_rendered_sphere_has_lamberts_shading_and_its_shadow_opposite_the_sun():
    options = {
        "sun_azimuth_deg": 90,
        "sun_elevation_deg": 45,
        "shadow_clip": 0,
        "ambient": 0.3,
        "shadow": 0,
    }
    values = render(4, 5, 4, 0.1, TemplateSettings(**options)).values.numpy()
    middle = len(values) // 2
    row = values[middle]
    east = np.arange(-15, 16) / 20
    np.testing.assert_allclose(
        row[middle - 15 : middle + 16],
        0.3 + np.maximum((east + np.sqrt(1 - east**2)) / 2**0.5, 0),
        atol=0.01,
    )
    # The shadow's tip lies at the centre's height plus the radius over the sine of the elevation.
    assert (middle - np.flatnonzero(row < 0.1)[0]) / 10 == pytest.approx(3 + 2 * 2**0.5, abs=0.1)
    assert row[middle + 25] == pytest.approx(0.2)
    np.testing.assert_allclose(
        render(
            4, 5, 4, 0.1, TemplateSettings(**options, reflectance="minnaert", minnaert_k=1)
        ).values,
        values,
    )
    assert (
        len(render(4, 5, 4, 0.1, TemplateSettings(**options | {"shadow_clip": 0.8})).values)
        < len(values) / 2
    )


def test_the_sun_stands_where_the_nrel_example_puts_it():
    time = datetime.fromisoformat("2003-10-17T12:30:30-07:00")
    assert detect.sun_position(time, -105.1786, 39.742476) == pytest.approx(
        (194.340, 90 - 50.112), abs=0.03
    )


def test_allometry_recovers_the_thesiss_lines():
    dbh = np.array([5, 10, 15, 22, np.nan])
    height = 2.1 + 0.43 * dbh
    allometry = detect.Allometry.fit(dbh, 0.61 + 0.31 * dbh, height, -1.4 + 0.76 * height)
    assert allometry.heights_m(0.61 + 0.31 * 20) == pytest.approx((10.7, -1.4 + 0.76 * 10.7))


def test_recentring_sharpens_a_template_and_grouping_parts_two_kinds():
    rng = np.random.default_rng(0)
    row, col = np.indices((23, 23)) - 11

    def spots(shifts, down=2.0, along=2.0):
        return torch.tensor(
            np.array(
                [np.exp(-(((row - a) / down) ** 2) - ((col - b) / along) ** 2) for a, b in shifts]
            )
        )

    def likeness(template, patch):
        return np.corrcoef(template.values.flatten(), patch[0, 4:-4, 4:-4].flatten())[0, 1]

    scattered, true = spots(rng.integers(-3, 4, (200, 2))), spots([(0, 0)])
    assert likeness(empirical_templates(scattered, [15], 1)[0][0], true) > 0.99
    assert likeness(empirical_templates(scattered[:, 4:-4, 4:-4], [15], 1)[0][0], true) < 0.85
    kinds = spots([(0, 0)] * 10, 1, 4), spots([(0, 0)] * 10, 4, 1)
    pair = empirical_templates(torch.cat(kinds)[:, 4:-4, 4:-4], [15], 1)[1]
    assert [max(likeness(own, kind) for own in pair) for kind in kinds] == pytest.approx([1, 1])


@pytest.mark.parametrize("method", ["blobs", "templates", "maxima"])
def test_a_fitted_model_tells_trees_from_lawns_after_storage_and_in_another_band_order(
    method, tmp_path, device
):
    scenes = [orchard(seed, lawns=True) for seed in range(6)]
    examples = [
        detect.Example(torch.tensor(image, device=device), 0.5, trees[:, :2], trees[:, 2])
        for image, trees in scenes[1:]
    ]
    settings = DetectSettings(method=method, templates=TemplateSettings(sets=3, sizes=2))
    write_model(tmp_path, detect.fit(examples, bands=BANDS, settings=settings).model)
    image, trees = scenes[0]
    found = detect.find_trees(8 * image[::-1], 0.5, bands=BANDS[::-1], model=read_model(tmp_path))
    assert len(found) == pytest.approx(len(trees), abs=1)
    assert np.median(gaps(found, trees).min(0)) < 2
    assert float(found.diameter_m.mean()) == pytest.approx(trees[:, 2].mean(), rel=0.1)
    with pytest.raises(InputError, match="needs the bands"):
        detect.find_trees(image[:3], 0.5, bands=BANDS[:3], model=read_model(tmp_path))


def test_blobs_without_fitting_reach_their_accuracy_on_real_tiles(data):
    assert scored(detect.Model(DetectSettings()), naip.examples("val"), naip.BANDS).f > 0.57


@every_method
@pytest.mark.parametrize("border", ["edge", "nodata"])
def test_a_crown_whose_top_lies_beyond_the_border_is_no_tree(settings, border):
    image, trees = orchard()
    # The first row of crowns has its tops up to six pixels before this row.
    first_row = int(trees[:5, 0].max()) + 2
    if border == "edge":
        image, trees = image[:, first_row:], trees - [first_row, 0, 0]
    else:
        image[:, :first_row] = np.nan
    found = detect.find_trees(image, 0.5, bands=BANDS, settings=settings)
    assert len(found) == 15
    assert gaps(found, trees[5:]).min(0).max() < 2.5
