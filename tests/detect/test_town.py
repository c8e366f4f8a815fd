import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import naip, town_accuracy
from tests.detect.test_methods import BANDS, gaps, orchard
from treegpu import InputError, TreegpuWarning, detect
from treegpu.detect import LearnedSettings, storage
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.blocks import Blocks
from treegpu.detect.methods.blobs.sizes import profile_diameters
from treegpu.detect.methods.learned.stages import Schedule
from treegpu.detect.methods.learned.town import network, tops
from treegpu.detect.methods.learned.town.channels import channels, for_bands
from treegpu.detect.methods.learned.town.crops import Crops, Sheet, heat
from treegpu.detect.methods.learned.town.fitting import sheets_of
from treegpu.detect.methods.learned.town.training import TownTrainer, train
from treegpu.io.models import read_model, write_model

TOWN = naip.TOWN


def find(image, pixel_m=0.6, bands=BANDS, **changes):
    return detect.find_trees(image, pixel_m, bands=bands, settings=replace(TOWN, **changes))


@pytest.fixture(scope="module")
def street(data):
    return max(naip.tiles("val"), key=lambda tile: len(tile.trees))


@pytest.mark.parametrize(("name", "floor"), [("rgbn", 0.80), ("rgb", 0.77)])
def test_the_built_in_weights_reach_their_f(data, name, floor):
    assert town_accuracy.score(name, lambda example: example)["f"] >= floor


def test_the_built_in_weights_are_small():
    files = list(Path(storage.__file__).parent.glob("weights/*/*"))
    assert len(files) == 6
    assert sum(file.stat().st_size for file in files) < 10e6


def test_the_unit_and_order_of_the_bands_do_not_matter(street, device):
    image = torch.tensor(street.image, device=device)
    usual = find(image)
    assert len(usual) > 50
    for other in (find(image * 8), find(image / 255), find(image.flip(0), bands=BANDS[::-1])):
        for key in ("row", "col", "score", "diameter_m"):
            torch.testing.assert_close(getattr(other, key), getattr(usual, key), atol=0.02, rtol=0)


@pytest.mark.parametrize("repeats", [(2, 2), (1, 2)])
def test_finer_pixels_give_the_same_trees_in_the_same_places(street, repeats):
    usual = find(street.image)
    image = street.image.repeat(repeats[0], 1).repeat(repeats[1], 2)
    fine = find(image, tuple(0.6 / own for own in repeats))
    torch.testing.assert_close(fine.row / repeats[0], usual.row, atol=0.01, rtol=0)
    torch.testing.assert_close(fine.col / repeats[1], usual.col, atol=0.01, rtol=0)


def test_pixels_that_it_is_not_known_to_handle_get_a_warning_or_a_refusal():
    image, _ = orchard()
    for pixel_m in (0.1, 2):
        with pytest.warns(TreegpuWarning, match="known to work from 0.3 to 1 m"):
            find(image, pixel_m)
    with pytest.raises(InputError, match="too coarse"):
        find(image, 10)
    with pytest.raises(InputError, match=r"need red, green and blue.*\[nir,red\]"):
        find(image[:2], bands=("nir", "red"))


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (50, 61)])
@pytest.mark.parametrize("colour", [(0, 0, 0, 0), (40, 75, 40, 180), (9, 9, 9, 9), (np.nan,) * 4])
def test_a_blank_image_has_no_trees(shape, colour):
    assert len(find(np.ones(shape) * np.reshape(colour, (4, 1, 1)), 0.5)) == 0


def test_nodata_brings_no_false_trees(street):
    image = street.image.copy()
    image[:, np.add(*np.indices((256, 256))) < 200] = np.nan
    usual, cut = find(street.image, threshold=0.1), find(image)
    assert (cut.row + cut.col > 199).all()
    assert (gaps(cut, np.column_stack([usual.row, usual.col])).min(1) < 6).mean() > 0.97


def test_a_cell_depends_on_no_pixel_beyond_the_reach():
    weights = {k: v.abs() for k, v in network.random_weights(3, 0).items()}
    image = torch.ones(1, 3, 192, 192, requires_grad=True)
    network.log_odds(weights, image)[0, 44:48, 44:48].sum().backward()
    rows = image.grad[0].sum((0, 2)).nonzero()
    assert 40 < max(88 - rows.min(), rows.max() - 95) <= network.REACH_PX


def test_the_peaks_of_the_taught_heat_map_are_the_trees():
    trees = torch.tensor([[10.3, 12.9], [30.0, 41.2], [36.7, 8.1]])
    cells = torch.nn.functional.avg_pool2d(heat(trees, (48, 56))[None], 2)
    found = tops.heat_tops((0.5 * cells + 1e-6).logit(), (48, 56), 0.2)
    assert gaps(found, trees.numpy()).diagonal().max() < 0.1


def test_sizes_are_those_of_gaussian_crowns(device):
    row, col = np.indices((90, 200)) + 0.5
    places, sizes = np.array([[40, 30], [45, 90], [50, 160.0]]), np.array([4, 7, 12.0])
    image = sum(
        np.exp(-((row - r) ** 2 + (col - c) ** 2) / (2 * (d / 0.5) ** 2 / 8))
        for (r, c), d in zip(places, sizes, strict=True)
    )
    r, c = torch.tensor(places + 0.7, device=device).T
    trees = detect.Trees(torch.zeros_like(r).long(), r, c, r, r)
    found = profile_diameters(torch.tensor(image, device=device)[None], trees, (0.5, 0.5), (3, 15))
    np.testing.assert_allclose(found.cpu(), sizes, rtol=0.08)


def test_the_network_and_its_crops_stay_on_their_device(lazy):
    model = storage.built_in("rgbn").network
    image = torch.tensor(orchard(shape=(40, 52))[0])[None]
    odds = [
        tops.heat_odds(model, own, BANDS, own.mean((2, 3)), 2)
        for own in (image, image.to("meta"), image.to(lazy))
    ]
    assert odds[1].shape == odds[0].shape == (1, 20, 26)
    torch.testing.assert_close(odds[2].cpu(), odds[0], atol=1e-3, rtol=0)
    sheet = Sheet(image[0], torch.tensor([[9.0, 9]]), torch.ones(40, 52, dtype=torch.bool))
    crops, meta = Crops([sheet], BANDS, 1, 0.5), torch.device("meta")
    crops.device, crops._planes = meta, [own.to(meta) for own in crops._planes]
    crops._levels, crops._infrared = crops._levels.to(meta), crops._infrared.to(meta)
    assert TownTrainer(model.weights, crops, 0.05).step(1e-3, torch.Generator()).device == meta


def test_weights_carry_over_to_other_bands():
    weights = network.random_weights(4, 0)
    grey = torch.rand(1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    usual = network.log_odds(
        weights, channels(grey.repeat(1, 3, 1, 1), BANDS[:3], torch.ones(1, 3))
    )
    for bands in [("",), ("b8", "b11")]:
        inputs = channels(grey.repeat(1, len(bands), 1, 1), bands, torch.ones(1, len(bands)))
        torch.testing.assert_close(
            network.log_odds(for_bands(weights, BANDS[:3], bands), inputs), usual
        )


@pytest.mark.parametrize("seed", range(4))
def test_held_out_ground_holds_its_share_of_trees_and_is_not_learnt_from(seed):
    image, trees = orchard(seed, (300, 400))
    labelled = np.indices((300, 400))[1] < 330
    labels = Labels([detect.Example(image, 0.5, trees[:, :2], labelled=labelled)], None)
    blocks = Blocks(labels, 7)
    held = blocks.held_out(0.2, seed)
    assert 0.12 < held[blocks.truth].mean() < 0.28
    mask = blocks.mask(0, held)
    assert (labels.parts[0].truth.at(mask).numpy() == held[blocks.truth]).all()
    (sheet,) = sheets_of(labels, 0.5, [labels.parts[0].labelled & ~mask])
    near = torch.nn.functional.max_pool2d((mask & labels.parts[0].labelled).float(), 9, 1, 4)[0] > 0
    assert sheet.taught.float().mean() > 0.4
    assert not (sheet.taught & (near | torch.tensor(~labelled))).any()


def test_a_resumed_training_ends_as_an_unbroken_one(monkeypatch):
    monkeypatch.setattr("treegpu.detect.methods.learned.stages.STAGE_STEPS", 2)
    image, trees = map(torch.tensor, orchard())
    crops = Crops([Sheet(image, trees[:, :2], torch.ones(130, 170, dtype=torch.bool))], BANDS, 1)
    start, states, done = network.random_weights(6, 0), [], []

    class Kept:
        def load(self):
            return states[0] if states else None

        def save(self, state):
            states.append({name: own.clone() for name, own in state.items()})

    whole = train(start, crops, Schedule(5, 0.05), Kept())
    resumed = train(start, crops, Schedule(5, 0.05), Kept(), lambda step, _: done.append(step))
    assert done == [3, 4, 5]
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)


def test_fit_learns_from_any_bands(tmp_path, device):
    def example(seed):
        image, trees = orchard(seed, (200, 230))
        bands = torch.tensor(np.stack([image[0], image[3] / 1e4]), device=device)
        return detect.Example(bands, 0.5, trees[:, :2], trees[:, 2])

    settings = replace(TOWN, learned=LearnedSettings(network="town", steps=60, rate=3e-3))
    fitted = detect.fit([example(0), example(1)], settings=settings)
    assert 8 < fitted.held_out < 30
    write_model(tmp_path, fitted.model)
    new = example(2)
    found = detect.find_trees(new.image, 0.5, model=read_model(tmp_path))
    assert torch.equal(found.score, detect.find_trees(new.image, 0.5, model=fitted.model).score)
    away = gaps(found, new.trees)
    assert (away.min(0) < 3).mean() > 0.95
    assert len(found) < 1.1 * len(new.trees)
    assert np.median(abs(found.diameter_m.cpu().numpy()[away.argmin(0)] - new.diameter_m)) < 0.8


def test_too_few_labels_are_refused():
    image, trees = orchard()
    with pytest.raises(InputError, match="4 labelled trees are too few"):
        detect.fit([detect.Example(image, 0.5, trees[:4, :2])], bands=BANDS, settings=TOWN)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bands": ["red", "green", "blue"]}, "do not suit the bands"),
        ({"bands": None}, "do not suit the bands"),
        ({"network": None}, "damaged model.json"),
        ({"network": {"pixel_size_m": 0, "pixel_range_m": [1, 2]}}, "out of range"),
        ({"count_error": {"ratio": -1, "scatter": 1, "drift": 0}}, "damaged model.json"),
        ({"weights_sha256": "0"}, "damaged weights"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, change, words):
    write_model(tmp_path, storage.built_in("rgbn"))
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=words):
        read_model(tmp_path)
