import numpy as np
import pytest

from treegpu.accuracy import CountError


def survey(rng, plots, trees, drift):
    """Plots in which a fifth of the trees are missed, and a tenth as many are false."""
    true = rng.poisson(trees, plots)
    hits = rng.binomial(true, (0.8 + drift * rng.normal(size=plots)).clip(0, 1))
    return hits + rng.poisson(0.1 * true), true, hits.sum()


@pytest.mark.parametrize(("trees", "drift"), [(40, 0), (2000, 0), (40, 0.08), (2000, 0.08)])
def test_intervals_hold_the_true_count_nineteen_times_in_twenty(trees, drift):
    rng, inside = np.random.default_rng(0), []
    for _ in range(200):
        error = CountError.of(*survey(rng, 40, 60, drift))
        found, true, _ = survey(rng, 5, trees, drift)
        ends = np.array([error.interval(count) for count in found])
        inside += list((ends[:, 0] <= true) & (true <= ends[:, 1]))
        assert ((ends[:, 0] <= found) & (found <= ends[:, 1])).all()
        assert (ends[:, 1] - ends[:, 0] < 0.9 * trees).all()
    assert np.mean(inside) > 0.88


def test_a_faultless_validation_still_leaves_doubt():
    counts = np.array([10.0, 12, 8])
    low, high = CountError.of(counts, counts, 30).interval(1000)
    assert 900 < low < 990 < 1010 < high < 1100
    assert CountError(1, 0.4, 0.1).interval(0) == (0, 1)


def test_a_logarithmic_interval_holds_95_percent_of_counts_that_are_off_by_a_factor():
    true = 1000 * np.exp(np.random.default_rng(0).normal(0, 0.5, 20_000))
    low, high = CountError(1, 0, 0.5, logarithmic=True).interval(1000)
    assert 0.02 < (true < low).mean() < 0.03
    assert 0.02 < (true > high).mean() < 0.03
    assert CountError(1, 0.5, 0.5, logarithmic=True).interval(0) == (0, 5)
