import itertools

import numpy as np
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from treegpu import InputError
from treegpu.accuracy import ObjectAccuracy, Objects, matching
from treegpu.accuracy.objects import total_error


def largest(first, second):
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), (2000, 2000))
    return (maximum_bipartite_matching(graph) >= 0).sum()


@pytest.mark.parametrize("seed", range(8))
def test_matching_equals_brute_force(seed):
    found, truth = np.random.default_rng(seed).uniform(0, 14, (2, 6, 2))
    distance = np.linalg.norm(found[:, None] - truth, axis=2)
    options = (distance[range(6), order] for order in itertools.permutations(range(6)))
    count, total = min((-(own <= 6).sum(), own[own <= 6].sum()) for own in options)
    accuracy = ObjectAccuracy.of(*(Objects.of(shapely.points(own)) for own in (found, truth)))
    assert (accuracy.hit.sum(), accuracy.distance_m.sum()) == pytest.approx((-count, total))


@pytest.mark.parametrize("dense_limit", [0, 1500])
def test_one_matching_serves_every_threshold(dense_limit, monkeypatch):
    monkeypatch.setattr(matching, "_DENSE_LIMIT", dense_limit)
    rng = np.random.default_rng(0)
    score = rng.integers(0, 50, 900) / 50
    first, second, distance = matching.pairs_within(
        rng.uniform(0, 200, (900, 2)), rng.uniform(0, 200, (700, 2)), 6
    )
    assert len(matching.most_pairs(first, second, distance)) == largest(first, second)
    curve = matching.Curve.of(score, matching.hits_by_rank(first, second, score), 700)
    for threshold, precision, recall in zip(
        curve.threshold, curve.precision, curve.recall, strict=True
    ):
        kept = score[first] >= threshold
        right = largest(first[kept], second[kept])
        assert (precision, recall) == pytest.approx(
            (right / (score >= threshold).sum(), right / 700)
        )
    crossing = curve.best("crossing")
    assert (score >= crossing["threshold"]).sum() == pytest.approx(700, abs=12)
    assert curve.at(curve.best()["threshold"])["f"] == curve.f.max()


def test_the_total_error_is_ndujis():
    assert total_error(0.6455, 0.1394) == pytest.approx(0.4670, abs=5e-5)


def test_extents_and_the_three_rules():
    truth = Objects.of([shapely.box(0, 0, 4, 4), shapely.box(20, 0, 30, 10)])
    found = Objects.of(
        [shapely.box(1, 0, 7, 4), shapely.box(20, 0, 23, 3), shapely.box(50, 0, 54, 4)]
    )
    hits = {
        rule: ObjectAccuracy.of(found, truth, rule=rule).hit.tolist()
        for rule in ("distance", "centroid", "iou")
    }
    assert hits == {
        "distance": [True, True, False],
        "centroid": [True, False, False],
        "iou": [True, False, False],
    }
    measures = ObjectAccuracy.of(found, truth, rule="iou").to_dict()
    expected = {
        "over": 0.5,
        "under": 0.25,
        "area_difference_m2": -8,
        "position_error_m": 2,
        "f": 0.4,
        "count_ratio": 1.5,
    }
    assert {key: measures[key] for key in expected} == pytest.approx(expected)
    assert [(own["from_m"], own["recall"]) for own in measures["recall_by_size"]] == [
        (3, 1),
        (8, 0),
    ]
    assert not ObjectAccuracy.of(found, truth, rule="iou", iou=0.45).hit.any()
    with pytest.raises(InputError, match="needs outlines"):
        ObjectAccuracy.of(found, Objects.of(shapely.points(truth.centres)), rule="iou")


def test_an_incomplete_reference_gives_no_false_trees_except_off_the_mask():
    found, truth = (
        Objects.of(shapely.points([[0, 0], [20, 0], [40, 0]])),
        Objects.of(shapely.points([[1, 0]])),
    )
    unknown = ObjectAccuracy.of(found, truth, complete=False).to_dict()
    assert (unknown["recall"], unknown["false_positives"]) == (1, None)
    assert np.isnan(unknown["f"])
    assert ObjectAccuracy.of(found, truth, doubtful=np.array([True, True, False])).precision == 0.5
