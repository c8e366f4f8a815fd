import numpy as np
import pytest
from sklearn import metrics

from treegpu import InputError
from treegpu.accuracy import ErrorMatrix

NDUJI = {
    "5.7": ("35 0 0 0 6; 0 71 0 0 3; 0 0 130 0 0; 0 0 0 249 0; 0 0 0 0 54", 0.9836, 0.9767),
    "5.8": (
        "734 5 10 60 11; 104 1200 11 688 84; 26 34 2772 850 52; 6 3 0 3679 14; 15 3 13 216 1396",
        0.8160,
        0.7529,
    ),
    "5.16": (
        "1176 0 0 0 0 4 0 7; 0 57 0 0 0 0 31 0; 0 0 74 0 0 0 0 0; 0 0 0 1134 0 4 0 3;"
        "0 0 0 0 958 1 1 0; 1 0 0 20 0 210 0 20; 0 8 0 0 2 0 331 0; 15 0 0 4 0 35 0 175",
        0.9635,
        0.9535,
    ),
    "5.17": (
        "419 0 0 0 0 0 0 0; 0 41 0 0 0 0 77 0; 0 0 88 0 0 0 0 0; 0 0 0 386 0 0 0 0;"
        "0 0 0 0 495 2 0 0; 0 0 0 1 0 37 0 0; 0 36 0 0 1 0 11 0; 2 0 0 0 0 60 0 83",
        0.8971,
        0.8711,
    ),
}
TRIER = ErrorMatrix(
    ["grass", "forest", "little", "grey", "gravel", "missing"],
    [
        [535353, 0, 1, 4479, 110, 1],
        [931, 2737263, 4568, 110921, 2013, 8650],
        [59, 3164, 499868, 135870, 3387, 432],
        [3029, 65620, 178704, 1575587, 126162, 3256],
        [0, 0, 0, 0, 0, 0],
        [0, 558, 0, 13, 0, 1],
    ],
)


@pytest.mark.parametrize("table", NDUJI)
def test_ndujis_tables(table):
    text, overall, kappa = NDUJI[table]
    counts = [list(map(int, row.split())) for row in text.split(";")]
    matrix = ErrorMatrix(list("abcdefgh"[: len(counts)]), counts)
    assert (matrix.overall, matrix.kappa) == pytest.approx((overall, kappa), abs=5e-5)


def test_triers_table_in_full_and_as_green_against_grey():
    assert (TRIER.overall, TRIER.kappa) == pytest.approx((0.8913, 0.8347), abs=5e-5)
    two = TRIER.merged({"green": ["grass", "forest", "little"], "grey": ["grey", "gravel"]})
    assert two.names == ("green", "grey", "missing")
    assert two.overall == pytest.approx(0.9138, abs=5e-5)


def test_measures_equal_scikit_learns_and_areas_add_up():
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 4, 2000)
    mapped = np.where(rng.random(2000) < 0.6, truth, rng.integers(0, 4, 2000))
    reversed_truth = np.where(truth > 0, 4 - truth, 0)
    matrix = ErrorMatrix.of(mapped[:700], truth[:700], "abc") + ErrorMatrix.of(
        mapped[700:], reversed_truth[700:], "abc", "cba"
    )
    both = (truth > 0) & (mapped > 0)
    pair = truth[both], mapped[both]
    np.testing.assert_array_equal(matrix.counts, metrics.confusion_matrix(*pair).T)
    np.testing.assert_allclose(1 - matrix.omission, metrics.recall_score(*pair, average=None))
    np.testing.assert_allclose(1 - matrix.commission, metrics.precision_score(*pair, average=None))
    assert matrix.kappa == pytest.approx(metrics.cohen_kappa_score(*pair))
    assert matrix.mean_per_class == pytest.approx(metrics.balanced_accuracy_score(*pair))


def test_nothing_to_count_is_nan():
    matrix = ErrorMatrix(["a", "b"], np.zeros((2, 2)))
    assert np.isnan([matrix.overall, matrix.kappa, matrix.mean_per_class, *matrix.users]).all()


def test_a_mistyped_merge_names_the_class():
    with pytest.raises(InputError, match="did you mean forest"):
        TRIER.merged({"green": ["forrest"]})
