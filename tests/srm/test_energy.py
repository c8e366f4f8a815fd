import numpy as np
import pytest
import torch

from benchmarks.shared import as_arguments
from tests.helpers import direct_energy, random_problem
from treegpu import srm
from treegpu.srm import SrmSettings


@pytest.mark.parametrize(("scale", "window"), [(1, 3), (2, 9), (4, 7), (10, 5)])
def test_energy_equals_the_baselines(baseline, scale, window, device):
    problem, truth = baseline.synthetic(12, scale)
    problem = baseline.Problem(**{**vars(problem), "window": window, "lam": 0.7, "lam_pan": 0.2})
    noise = np.random.default_rng(0).integers(0, 5, truth.shape)
    for labels in (truth, noise, baseline.maximum_likelihood(problem)):
        ours = srm.energy(torch.tensor(labels + 1), **as_arguments(problem, device))
        assert float(ours) == pytest.approx(baseline.energy(problem, labels), rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_energy_equals_a_direct_sum_with_nodata(seed, device):
    rng = np.random.default_rng(seed)
    scale, classes, bands = (int(rng.choice(c)) for c in ([1, 2, 3], [2, 4, 16], [1, 3, 16]))
    fine = (3 * scale, 4 * scale)
    statistics, image, pan = random_problem(seed, classes=classes, bands=bands, fine=fine)
    image[0, 1, 2] = pan[0, 0] = torch.nan
    pan = pan if seed % 3 else None
    window = ["four", 3, 5, 11][seed % 4]
    settings = SrmSettings(lam=rng.uniform(0, 0.99), lam_pan=rng.random(), window=window)
    valid = image.isfinite().all(0).numpy().repeat(scale, 0).repeat(scale, 1)
    labels = rng.integers(1, classes + 1, fine) * valid
    ours = srm.energy(labels, image.to(device), statistics, pan=pan, settings=settings)
    expected = direct_energy(labels, image, statistics, pan, settings) / valid.sum()
    assert float(ours) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_labels_counted_from_zero_are_refused():
    statistics, image, _ = random_problem(0)
    with pytest.raises(ValueError, match="number classes 1 to 3"):
        srm.energy(torch.zeros(3, 4), image, statistics)
