import itertools

import numpy as np
import pytest
import torch

from benchmarks import water_accuracy
from benchmarks.water_cases import MODEL, block_means, simulated
from treegpu import InputError, water
from treegpu.water.variograms import Variograms


def dense(ratio, present, window=3):
    """The whole system by averages over points: weights of cells, means and pixels; variances."""

    def square(top, left, side):
        line = (np.arange(4 * side) + 0.5) / 4
        return np.array(list(itertools.product(top + line, left + line)))

    def mean(first, second):
        gaps = (first[1][:, None] - second[1]).transpose(2, 0, 1)
        return sum(
            s.sills[first[0] + second[0]] * s.correlation(*gaps).mean() for s in MODEL.structures
        )

    half, margin = window // 2, min(2, ratio - 1)
    places = list(itertools.product(range(-half, half + 1), repeat=2))
    cells = [square(r * ratio, c * ratio, ratio) for r, c in places]
    data = [(0, own) for own, seen in zip(cells, present, strict=True) if seen]
    data += [(1, own) for own, place in zip(cells, places, strict=True) if any(place)]
    data += [
        (1, square(r, c, 1)) for r, c in itertools.product(range(-margin, ratio + margin), repeat=2)
    ]
    targets = [(0, square(r, c, 1)) for r, c in itertools.product(range(ratio), repeat=2)]
    kinds = np.eye(2)[[kind for kind, _ in data]]
    matrix = np.block(
        [[np.array([[mean(a, b) for b in data] for a in data]), kinds], [kinds.T, np.zeros((2, 2))]]
    )
    right = np.array(
        [[mean(a, t) for t in targets] for a in data] + [[1] * ratio**2, [0] * ratio**2]
    )
    solution = np.linalg.solve(matrix, right)
    return solution[:-2], mean(targets[0], targets[0]) - (solution * right).sum(0)


@pytest.mark.parametrize(("ratio", "gaps"), [(2, []), (3, []), (3, [0, 5])])
def test_predictions_and_variances_equal_a_direct_dense_solve(ratio, gaps, device):
    truth, fine = simulated(0, (3 * ratio, 3 * ratio))
    coarse, present = block_means(truth, ratio), ~np.isin(np.arange(9), gaps)
    coarse.flat[gaps] = np.nan
    weights, variance = dense(ratio, present)
    near = slice(ratio - min(2, ratio - 1), 2 * ratio + min(2, ratio - 1))
    data = [
        coarse.ravel()[present],
        np.delete(block_means(fine, ratio), 4),
        fine[near, near].ravel(),
    ]
    settings = water.KrigingSettings(window=3)
    found = water.downscale(
        coarse, torch.tensor(fine, device=device), model=MODEL, settings=settings
    )
    middle = np.s_[ratio : 2 * ratio, ratio : 2 * ratio]
    np.testing.assert_allclose(
        found.values[middle].cpu().ravel(), np.concatenate(data) @ weights, atol=1e-6
    )
    np.testing.assert_allclose(found.variance[middle].cpu().ravel(), variance, rtol=1e-5)


@pytest.mark.parametrize("ratio", [2, 4, 7, 16])
def test_fine_pixels_average_back_despite_gaps(ratio, device):
    truth, fine = simulated(ratio, (12 * ratio, 14 * ratio)).astype("f4")
    coarse = block_means(truth, ratio)
    coarse[np.random.default_rng(0).random(coarse.shape) < 0.15] = np.nan
    fine[ratio : 3 * ratio + 1, : 2 * ratio] = np.nan
    found = water.downscale(coarse, torch.tensor(fine, device=device))
    missing = np.isnan(fine + np.kron(coarse, np.ones((ratio, ratio))))
    np.testing.assert_array_equal(found.values.isnan().cpu(), missing)
    assert np.nanmax(abs(block_means(found.values.cpu().double().numpy(), ratio) - coarse)) < 1e-3
    assert (found.variance[~found.values.isnan()] > 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_it_beats_interpolation_and_regression_and_knows_its_error(seed):
    own, cubic, regression, stated = water_accuracy.simulated(seed)
    assert own < min(cubic, regression)
    assert stated == pytest.approx(own, rel=0.15)


def test_the_fit_recovers_the_point_variograms_and_their_direction():
    truth, fine = map(torch.tensor, simulated(1, (400, 400)))
    model = water.Coregionalisation.fit(
        Variograms.of(torch.tensor(block_means(truth.numpy(), 4)), fine)
    )
    lags = np.array([[0, 1], [2, 2], [5, 9], [9, -5.0]])
    np.testing.assert_allclose(model.variograms(lags, 1), MODEL.variograms(lags, 1), rtol=0.2)
    widest = max(model.structures, key=lambda own: own.sills[0])
    assert widest.angle_deg == pytest.approx(30, abs=12)


def test_variograms_equal_their_definition_and_add_up_over_tiles():
    truth, fine = simulated(2, (40, 60))
    coarse, means = block_means(np.stack([truth, fine]), 2)
    coarse[3, 4] = np.nan
    parts = (np.s_[0:8, 0:30], np.s_[8:20, 0:30])
    first, second = (Variograms.of(torch.tensor(coarse), torch.tensor(fine), own) for own in parts)
    gaps = [own[2:, :-2] - own[:-2, 2:] for own in (coarse, means)]
    assert (first + second).values(False)[1, 3, 1] == pytest.approx(
        np.nanmean(gaps[0] * gaps[1]) / 2
    )
    assert (first + second).values(True)[0, 0, 0] == pytest.approx(np.mean(np.diff(fine) ** 2) / 2)


def test_constant_and_proportional_inputs_have_their_plain_answers():
    fine = simulated(3, (48, 48))[1]
    np.testing.assert_allclose(water.downscale(np.full((12, 12), 7.0), fine).values, 7)
    copy = water.downscale(block_means(5 - 20 * fine, 4), fine).values.numpy()
    assert np.std(copy - (5 - 20 * fine)) < 0.1 * np.std(20 * fine)
    coarse = block_means(fine, 4)
    alone = water.downscale(coarse, np.ones((48, 48))).values.numpy()
    np.testing.assert_allclose(block_means(alone, 4), coarse)
    assert np.std(alone - fine) < np.std(np.kron(coarse, np.ones((4, 4))) - fine)


def test_mistakes_are_refused():
    with pytest.raises(InputError, match="one whole factor"):
        water.downscale(np.ones((9, 9)), np.ones((20, 20)))
    with pytest.raises(InputError, match="too few coarse pixels"):
        water.downscale(np.ones((4, 4)), np.ones((8, 8)))


def test_modis_is_as_near_to_aster_as_interpolation(data, tmp_path):
    scores = water_accuracy.against_aster(86, tmp_path)
    assert scores["cubic"]["std"] == pytest.approx(1.29, abs=0.03)
    assert scores["cokriging"]["std"] < min(scores["regression"]["std"], 1.33)
    assert scores["cokriging"]["rmse"] < 3.67
