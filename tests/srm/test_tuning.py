import numpy as np
import pytest
import torch

from benchmarks import srm_cases
from treegpu import InputError, srm
from treegpu.accuracy import ErrorMatrix
from treegpu.srm import SrmSettings


@pytest.mark.parametrize(
    ("scale", "noise", "pan"),
    [(1, 5, False), (2, 4, False), (3, 1, True), (4, 1, False), (4, 3, True), (6, 4, True)],
)
def test_auto_is_near_the_best_of_ten(scale, noise, pan):
    found = srm_cases.auto_against_sweep(scale, noise, pan, 240, seed=scale)
    assert found["auto"] > found["best"] - 0.02


def test_choosing_both_weights_beats_the_defaults(scene, statistics, device):
    image = torch.tensor(scene.image, device=device)
    auto = srm.super_resolve(
        image, statistics, pan=scene.pan, settings=SrmSettings(lam="auto", lam_pan="auto")
    )
    usual = srm.super_resolve(image, statistics, pan=scene.pan)
    errors = [(own.labels.cpu().numpy() != scene.truth).mean() for own in (auto, usual)]
    assert errors[0] < 0.7 * errors[1]
    assert auto.settings[0].lam_pan > 0.05


@pytest.mark.parametrize("rows", [0, 1, 30])
def test_auto_copes_with_nodata_on_a_turned_grid(scene, statistics, rows):
    image = scene.image.copy()
    image[:, rows:] = np.nan
    asked = SrmSettings(lam="auto", lam_pan="auto", scale=2.5, rotation_deg=20)
    chosen = srm.choose_weights(image, statistics, settings=asked)
    assert 0.1 < chosen.lam < 0.99
    assert (chosen.lam_pan, chosen.scale) == (0, 2.5)


def test_a_sweep_gives_each_settings_own_result_or_error(scene, statistics):
    image, truth = scene.image[:, :20, :20], scene.truth[:80, :80]
    grid = {"lam": [0.5, 0.9], "window": [3, 7], "max_sweeps": [2, 100], "seed": [4]}
    table = srm.sweep(image, statistics, grid, reference=truth)
    assert table.error.str.contains("still changing").tolist() == [True, False] * 4
    for row in table[table.error == ""].itertuples():
        alone = srm.super_resolve(
            image, statistics, settings=SrmSettings(lam=row.lam, window=row.window), seed=4
        )
        assert row.energy == pytest.approx(float(alone.energy), rel=1e-4)
        assert row.kappa == pytest.approx(
            ErrorMatrix.of(alone.labels, truth, statistics.names).kappa, abs=2e-3
        )
    with pytest.raises(InputError, match="did you mean t_upd"):
        srm.sweep(image, statistics, {"tupd": [0.5]})


@pytest.mark.filterwarnings("ignore::treegpu.TreegpuWarning")
def test_degraded_sentinel_2_beats_maximum_likelihood(data):
    ours, likeliest = srm_cases.slovenia(SrmSettings())
    assert ours.kappa > likeliest.kappa + 0.01
