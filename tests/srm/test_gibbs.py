import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import direct_energy, random_problem
from treegpu import srm
from treegpu.srm import Footprint, SrmSettings, gibbs
from treegpu.srm.meanfield import MeanField
from treegpu.srm.model import Model


def chains(count, statistics, image, pan, settings, footprint=None):
    footprint = footprint or Footprint.scaled(image.shape[1:], len(pan) // image.shape[1])
    batch = image.expand(count, -1, -1, -1), pan.expand(count, -1, -1)
    model = Model.build(*batch, statistics, footprint, [settings] * count)
    return gibbs.Chain(model, model.most_likely(), torch.arange(count, device=image.device))


@pytest.fixture(scope="module")
def enumerated():
    """Two pixels at a scale of 2 under a 5 by 5 window: 256 maps and their probabilities."""
    statistics, image, pan = random_problem(5, classes=2, shape=(1, 2), fine=(2, 4), contrast=1)
    settings, temperature = SrmSettings(lam=0.7, lam_pan=0.1, window=5), 0.12
    maps = np.array(list(itertools.product((1, 2), repeat=8))).reshape(-1, 2, 4)
    energies = np.array([direct_energy(m, image, statistics, pan, settings) for m in maps])
    weights = np.exp((energies.min() - energies) / temperature)
    return (statistics, image, pan, settings), temperature, weights / weights.sum()


def boltzmann_p_value(enumerated, device, count=6000):
    """The chi-squared test of independent chains' last maps against the exact distribution."""
    (statistics, image, pan, settings), temperature, exact = enumerated
    chain = chains(count, statistics, image.to(device), pan.to(device), settings)
    tour = chain.tour(chain.model.valid > 0)
    for number in range(60):
        chain.sweep(tour, torch.full((count,), temperature, device=device), number)
    maps = chain.model.layout.strips.unfold(chain.labels).cpu().reshape(count, 8).numpy()
    seen = np.bincount((maps - 1) @ 2 ** np.arange(7, -1, -1), minlength=256)
    common = exact * count >= 5
    assert common.sum() > 30
    observed, expected = (np.append(v[common], v[~common].sum()) for v in (seen, exact * count))
    return stats.chisquare(observed, expected).pvalue


def test_frequencies_match_the_boltzmann_distribution(enumerated, device):
    assert boltzmann_p_value(enumerated, device) > 0.01


def test_two_colours_fail_the_same_test(enumerated, monkeypatch):
    """Each colour is redrawn at once from exact conditionals, with the counts kept right."""
    redraw = gibbs.Chain._redraw

    def redraw_and_recount(chain, *arguments):
        moves = redraw(chain, *arguments)
        chain.counts = chain.model.layout.pool(chain.model.soften(chain.labels)).flatten(1)
        return moves

    monkeypatch.setattr(gibbs, "colour_of", lambda model, row, col: (row + col) % 2)
    monkeypatch.setattr(gibbs.Chain, "_redraw", redraw_and_recount)
    assert boltzmann_p_value(enumerated, "cpu", count=3000) < 1e-6


@pytest.mark.parametrize("window", ["four", 3, 7, 11])
@pytest.mark.parametrize("scale", [1, 2, 2.5, 5])
def test_sub_pixels_of_one_colour_are_independent(scale, window):
    footprint = Footprint.scaled((4, 4), scale)
    statistics, image, pan = random_problem(0, shape=(4, 4), fine=footprint.shape)
    model = chains(1, statistics, image, pan, SrmSettings(window=window), footprint).model
    row, col = torch.ones(footprint.shape).nonzero().T
    owner = footprint.spread(torch.arange(16).reshape(4, 4)).flatten()
    colour = gibbs.colour_of(model, row, col)
    down, right = (row[:, None] - row).abs(), (col[:, None] - col).abs()
    near = down + right == 1 if window == "four" else down.maximum(right) <= window // 2
    coupled = (near | (owner[:, None] == owner)).fill_diagonal_(False)
    assert not (coupled & (colour[:, None] == colour)).any()


@pytest.mark.parametrize("scale", [1, 3])
def test_sweeps_and_surveys_account_for_energy_exactly(scale):
    statistics, image, pan = random_problem(1, shape=(2, 3), fine=(2 * scale, 3 * scale))
    image[:, 0, 0] = torch.nan
    settings = SrmSettings(window=5, lam_pan=0.3)
    chain = chains(1, statistics, image, pan, settings)
    unfold = chain.model.layout.strips.unfold
    before = direct_energy(unfold(chain.labels)[0], image, statistics, pan, settings)
    change, _ = chain.sweep(chain.tour(chain.model.valid > 0), torch.ones(1), 0)
    labels = unfold(chain.labels)[0].numpy()
    after = direct_energy(labels, image, statistics, pan, settings)
    assert after != before
    assert float(change) == pytest.approx(after - before, abs=1e-4)

    lead = unfold(chain.survey()[1])[0]
    for row, col in np.argwhere(labels):
        costs = []
        for other in {1, 2, 3} - {labels[row, col]}:
            flipped = labels.copy()
            flipped[row, col] = other
            costs.append(direct_energy(flipped, image, statistics, pan, settings) - after)
        assert float(lead[row, col]) == pytest.approx(min(costs), abs=1e-4)


@pytest.mark.parametrize("scale", [1, 2, 2.5])
def test_a_sweep_and_a_pass_run_on_the_meta_device(scale):
    footprint = Footprint.scaled((3, 4), scale)
    statistics, image, pan = random_problem(0, fine=footprint.shape)
    real = chains(2, statistics, image, pan, SrmSettings(), footprint)
    planned = real.tour(real.model.valid > 0)
    tour = gibbs.Tour(gibbs.Sites(*(values.to("meta") for values in planned.sites)), planned.steps)
    chain = chains(2, statistics, image.to("meta"), pan.to("meta"), SrmSettings(), footprint)
    temperature = torch.ones(2, device="meta")
    change, _ = chain.sweep(tour, temperature, 0)
    state = MeanField(chain.model, chain.model.soften(chain.labels), temperature[:, None])
    state.advance(temperature[:, None])
    for values in (change, state.energy()):
        assert values.is_meta
        assert values.shape == (2,)


@pytest.mark.parametrize("solver", ["fast", "gibbs"])
def test_the_lazy_device_gives_the_cpus_result(lazy, solver):
    statistics, image, pan = random_problem(2, fine=(6, 8))
    settings = SrmSettings(window=3, solver=solver, t0=0.2, t_upd=0.5)
    expected = srm.super_resolve(image, statistics, pan=pan, settings=settings)
    result = srm.super_resolve(image.to(lazy), statistics, pan=pan.to(lazy), settings=settings)
    assert result.labels.device.type == "lazy"
    assert torch.equal(result.labels.cpu(), expected.labels)
    assert float(result.energy) == pytest.approx(float(expected.energy), rel=1e-5)
