import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch

from benchmarks import crowns as scoring_sets
from benchmarks import naip
from tests.detect.groves import PIXEL_M, RGB, grove, overlap_area
from tests.detect.test_methods import gaps
from treegpu import InputError, TreegpuWarning, detect
from treegpu.accuracy import ObjectAccuracy
from treegpu.detect import DetectSettings, LearnedSettings
from treegpu.detect.finding import prepare_model
from treegpu.detect.methods.learned import stages
from treegpu.detect.methods.learned.general import decoding, network, weights
from treegpu.detect.methods.learned.general.crops import CropSampler, Sheet, SheetSet
from treegpu.detect.methods.learned.general.targets import Crowns, crop_targets, crown_loss
from treegpu.detect.methods.learned.general.training import CrownTrainer, orthogonalize
from treegpu.detect.sampling import scene_of
from treegpu.detect.storage import built_in
from treegpu.io.models import read_model, write_model

LEARNED = DetectSettings(method="learned")
GENERAL = DetectSettings(method="learned", learned=LearnedSettings(network="general"))
CPU = torch.device("cpu")
IMAGE, TREES = grove()


def find(image, pixel_m=PIXEL_M, bands=RGB, **changes):
    settings = replace(GENERAL, **changes)
    return detect.find_trees(image, pixel_m, bands=bands, settings=settings, grow=True)


def module(device=CPU):
    return built_in("general").network.module(device)


def crowns_of(trees):
    centre = torch.tensor(trees[:, :2], dtype=torch.float32)
    size = torch.tensor(trees[:, 2:], dtype=torch.float32).expand(-1, 2)
    return Crowns(centre, size, torch.ones(len(trees), dtype=torch.bool))


def test_a_grove_is_found_and_outlined(device):
    found = find(torch.tensor(IMAGE, device=device))
    assert len(found) == len(TREES)
    distance = gaps(found, TREES)
    assert distance.min(0).max() < 4
    np.testing.assert_allclose(
        found.diameter_m.cpu()[distance.argmin(0)], TREES[:, 2] * PIXEL_M, rtol=0.2
    )


@pytest.mark.parametrize(("name", "step", "floor"), [("neon/val", 1, 0.67), ("olives", 3, 0.7)])
def test_the_built_in_weights_reach_their_f1_score(data, name, step, floor):
    plots = scoring_sets.plots(name)[::step]
    assert ObjectAccuracy.pooled([plot.box_accuracy(plot.find()) for plot in plots]).f >= floor


def test_the_unit_and_order_of_the_bands_do_not_matter():
    usual = find(IMAGE)
    others = (
        find(IMAGE * 8),
        find(IMAGE / 255),
        find(IMAGE[[2, 1, 0, 0]], bands=(*RGB[::-1], "nir")),
    )
    for other in others:
        for key in ("row", "col", "score", "radii_m"):
            torch.testing.assert_close(getattr(other, key), getattr(usual, key), atol=0.01, rtol=0)


@pytest.mark.parametrize("repeats", [(8, 8), (1, 2)])
def test_finer_pixels_give_the_same_trees(repeats):
    part = IMAGE[:, :100, :140]
    fine = find(
        part.repeat(repeats[0], 1).repeat(repeats[1], 2),
        tuple(PIXEL_M / count for count in repeats),
    )
    usual = find(part)
    torch.testing.assert_close(fine.col / repeats[1], usual.col, atol=0.01, rtol=0)
    torch.testing.assert_close(fine.diameter_m, usual.diameter_m, atol=0.01, rtol=0)


def test_a_hint_finds_seedlings_that_are_too_small_without_it():
    assert len(find(IMAGE, 0.02)) < len(TREES) / 2
    found = find(IMAGE, 0.02, crown_diameter_m=(0.4, 0.7))
    assert len(found) == len(TREES)
    assert float(found.diameter_m.mean()) == pytest.approx(0.02 * TREES[:, 2].mean(), rel=0.2)


def test_coarse_pixels_get_a_warning_or_a_refusal():
    with pytest.warns(TreegpuWarning, match="known to work from 0.005 to 1 m"):
        find(IMAGE[:, :20, :20], 2)
    with pytest.raises(InputError, match="too coarse"):
        find(IMAGE, 10)


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (90, 71)])
@pytest.mark.parametrize("colour", [(0, 0, 0), (40, 75, 40), (255, 255, 255), (np.nan,) * 3])
def test_a_blank_image_has_no_trees(shape, colour):
    assert find(np.ones(shape) * np.reshape(colour, (3, 1, 1))).radii_m.shape == (0, 32)


def test_bare_ground_has_no_trees_along_its_edges_or_its_nodata():
    soil = grove(shape=(150, 300), spacing_px=400)[0]
    soil[:, np.add(*np.indices((150, 300))) < 120] = np.nan
    assert len(find(soil)) == 0


@pytest.mark.parametrize("seed", range(3))
def test_outlines_lie_on_the_data_and_do_not_overlap(seed):
    image = grove(seed, spacing_px=24)[0][:, 9:-9, 13:-13].copy()
    image[:, :, 170:] = np.nan
    found = find(image, threshold=0.1)
    polygons = found.crowns_to_geodataframe(pixel_size_m=PIXEL_M).geometry.to_numpy()
    assert len(polygons) > 30
    assert shapely.is_valid(polygons).all()
    assert overlap_area(polygons) < 1e-6
    assert shapely.box(0, 0, 170, image.shape[1]).contains(polygons).all()


def test_the_network_goes_by_bands_pixels_and_a_sample(data):
    def chosen(image, pixel_m):
        scene = scene_of([(torch.tensor(image), (pixel_m, pixel_m))], naip.BANDS[: len(image)])
        return prepare_model(detect.Model(LEARNED), scene).network

    street = max(naip.tiles("val"), key=lambda tile: len(tile.trees)).image
    assert chosen(street, 0.6) is built_in("rgbn").network
    assert chosen(street[:3], 0.6) is built_in("rgb").network
    assert chosen(street, 0.3) is built_in("general").network
    palms = scoring_sets.plots("oil-palm")[14].reduced(0.6).image
    assert chosen(palms, 0.6) is built_in("general").network


def test_folding_batch_norm_keeps_the_maps():
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        normalised, plain = network.CrownNet(batch_norm=True), network.CrownNet()
        inputs = torch.randn(2, 3, 32, 48)
        normalised(3 * inputs + 1)
        plain.load_state_dict(normalised.folded_weights())
        torch.testing.assert_close(plain(inputs), normalised.eval()(inputs), atol=1e-5, rtol=0)


def test_strips_give_the_maps_of_the_whole(monkeypatch):
    image = torch.tensor(grove(shape=(560, 64))[0])[None]
    whole = weights.predict_maps(module(), image)
    monkeypatch.setattr(weights, "chunk_numbers", lambda device: 1)
    torch.testing.assert_close(weights.predict_maps(module(), image), whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dim", [-2, -1])
def test_four_views_of_a_mirrored_image_give_mirrored_crowns(dim):
    image = torch.tensor(IMAGE[None, :, :96, :96])
    usual, mirrored = (weights.predict_maps(module(), view, 4) for view in (image, image.flip(dim)))
    canopy = network.canopy_log_odds(mirrored).flip(dim)
    torch.testing.assert_close(canopy, network.canopy_log_odds(usual), atol=1e-3, rtol=0)
    centre = network.cell_boxes(mirrored)[0].flip(dim)
    centre[:, dim] = 96 - centre[:, dim]
    torch.testing.assert_close(centre, network.cell_boxes(usual)[0], atol=1e-2, rtol=0)


def ideal_maps(targets):
    cells = (
        torch.stack(torch.meshgrid(torch.arange(40), torch.arange(40), indexing="ij")) + 0.5
    ) * 4
    canopy = torch.nn.functional.pixel_unshuffle(20 * targets.canopy[None] - 10, 2)
    heat = targets.heat.clamp(1e-6, 1 - 1e-6).logit()[None]
    box = (targets.box_centre - cells) / 8, (targets.box_size / 24).log()
    return torch.cat([heat, torch.full_like(heat, 10), *box, canopy])[None]


def test_the_taught_maps_decode_to_the_labels_and_have_the_least_loss():
    centre, size = torch.tensor([[30.3, 41.0], [90.5, 120.2]]), torch.tensor([[20.0, 31], [60, 44]])
    everywhere = torch.ones(80, 80)
    crowns = Crowns(centre, size, torch.ones(2, dtype=torch.bool))
    targets = crop_targets(crowns, everywhere > 0, everywhere, None, 0.2)
    maps = ideal_maps(targets)
    found = decoding.peak_boxes(maps)
    torch.testing.assert_close(torch.stack([found.row, found.col], 1), centre, atol=0.01, rtol=0)
    torch.testing.assert_close(found.attributes["width"], 1.06 * size[:, 1], atol=0.01, rtol=0)
    batch = type(targets).stacked([targets])
    assert crown_loss(maps, batch) < 0.001 < 0.05 < crown_loss(maps.roll(1, -1), batch)


def test_an_outline_follows_the_canopy_where_an_ellipse_would_not():
    row, col = np.indices((80, 80)) * 2 + 1.0
    diamond = np.abs(row - 80) / 30 + np.abs(col - 80) / 40 < 1
    crowns = Crowns(torch.tensor([[80.0, 80]]), torch.tensor([[60.0, 80]]), torch.tensor([True]))
    everywhere = torch.ones(80, 80)
    maps = ideal_maps(
        crop_targets(crowns, everywhere > 0, everywhere, torch.tensor(diamond).float(), 0.2)
    )
    found = decoding.peak_boxes(maps)
    radii = decoding.trace(maps, torch.ones(1, 160, 160, dtype=torch.bool), found)
    (outline,) = replace(found, radii_m=radii).crowns_to_geodataframe(pixel_size_m=1).geometry
    true = shapely.Polygon([(40, 80), (80, 50), (120, 80), (80, 110)])
    # The ellipse in the same box reaches 0.57.
    assert (outline & true).area / (outline | true).area > 0.72


def test_scores_rise_among_weak_trees_but_not_on_empty_ground():
    def relative(scores):
        places = torch.arange(len(scores)) * 10.0
        trees = detect.Trees(places.long() * 0, places, places * 0, places, torch.tensor(scores))
        return float(decoding.relative_scores(trees)[0])

    assert relative([0.35] * 8) > 1.4 * relative([0.35] + [0.9] * 7)
    assert np.tanh(relative([0.15] * 8)) < built_in("general").settings.threshold


@pytest.mark.parametrize("coarse_share", [0, 1])
def test_a_crops_targets_lie_on_its_crowns(coarse_share):
    row, col = np.indices((300, 340)) + 0.5
    disc = np.hypot(row - 140.3, col - 190.8) < 20
    image = torch.tensor(np.stack([1 + 0 * disc, 1 + disc, 1 + 0 * disc])).float()
    sheet = Sheet(image, 0.1, crowns_of(np.array([[140.3, 190.8, 40]])))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        inputs, targets = CropSampler([SheetSet([sheet], coarse_share=coarse_share)], 8, 0).batch()
    for crop, heat, centre, size in zip(
        inputs, targets.heat, targets.box_centre, targets.box_size, strict=True
    ):
        green = crop[1] - crop[0]
        pixels = (green > green.max() / 2).nonzero() + 0.5
        peak = divmod(int(heat.argmax()), len(heat))
        torch.testing.assert_close(pixels.mean(0), centre[:, *peak], atol=1, rtol=0)
        torch.testing.assert_close(
            pixels.amax(0) - pixels.amin(0) + 1, size[:, *peak], atol=2.5, rtol=0
        )


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_orthogonalizing_approaches_the_polar_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    spectrum = left.T @ orthogonalize(matrix) @ right.T
    torch.testing.assert_close(spectrum, torch.eye(12), atol=0.35, rtol=0)
    torch.testing.assert_close(spectrum, spectrum.diag().diag(), atol=1e-3, rtol=0)


def trainer(device=CPU):
    sheet = Sheet(torch.tensor(IMAGE), PIXEL_M, crowns_of(TREES))
    return CrownTrainer(module(), CropSampler([SheetSet([sheet])], 1), device, 2)


def test_a_resumed_training_ends_as_an_unbroken_one(monkeypatch):
    monkeypatch.setattr(stages, "STAGE_STEPS", 1)
    states, before = [], torch.get_rng_state()

    class FirstState:
        def load(self):
            return states[0] if states else None

        def save(self, state):
            states.append({name: values.clone() for name, values in state.items()})

    whole, resumed = trainer(), trainer()
    for run in (whole, resumed):
        stages.train_in_stages(run, stages.Schedule(2, 0.1), FirstState())
    assert len(states) == 3
    torch.testing.assert_close(resumed.state(), whole.state(), atol=0, rtol=0)
    assert not torch.equal(whole.network.merge1.conv.weight, module().merge1.conv.weight)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_network_and_its_training_stay_on_their_device(lazy):
    meta, image = torch.device("meta"), torch.tensor(IMAGE[:, :64, :96])
    assert weights.predict_maps(module(meta), image[None].to(meta), 4).shape == (1, 10, 16, 24)
    assert trainer(meta).step(1e-3, torch.Generator()).is_meta
    expected, found = find(image), find(image.to(lazy))
    assert len(expected) >= 2
    assert found.radii_m.device.type == "lazy"
    torch.testing.assert_close(found.radii_m.cpu(), expected.radii_m, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bands": ["red", "green", "nir"]}, "do not suit the bands"),
        ({"network": {"kind": "town", "pixel_size_m": 1, "pixel_range_m": [1, 2]}}, "do not suit"),
        ({"network": {"kind": "general", "pixel_size_m": 1, "pixel_range_m": [1, 2]}}, "damaged"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, change, words):
    write_model(tmp_path, built_in("general"))
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=words):
        read_model(tmp_path)
