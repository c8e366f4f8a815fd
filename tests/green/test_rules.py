import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import connected_components

from benchmarks import green_accuracy
from treegpu import InputError, green, synthetic

BANDS = ("blue", "green", "red", "nir")
HEAD = "segmentation: [{scale: 5, weights: {pan: 1}}]\n"
RULES = (
    HEAD
    + """
classes:
  plants:
    when: {mean.v: {above: [10, 20]}}
    classes:
      tall: {when: {mean.v: {above: [30, 50]}}}
      low: {when: {and: [{not: tall}, {mean.v: {below: [36, 38]}}]}}
  rest:
    when: {not: plants}
    classes:
      shade: {when: {or: [{border.tall: {above: 0.2}}, {border.shade: {at_least: 0.25}}]}}
      paved: {when: 0.4}
cleanup:
  - {class: low, when: {border.tall: {above: 0.4}}, becomes: tall}
merge: {trees: [tall, shade], grass: [low], grey: [paved]}
"""
)


def in_a_row(values):
    return green.describe(np.arange(1, len(values) + 1)[None], {"v": np.array([values], "f4")}, 1)


def leaves(values, text=RULES):
    rules = green.parse_rules(text)
    found = green.classify(in_a_row(values), rules)
    return [rules.leaves[k] for k in found.leaf], found


def test_the_best_sibling_wins_at_each_level():
    names, found = leaves([14, 17, 35, 37.9, 36, 5])
    assert names == ["paved", "low", "low", "tall", "low", "paved"]
    np.testing.assert_allclose(found.memberships["plants"], [0.4, 0.7, 1, 1, 1, 0], atol=1e-6)
    np.testing.assert_allclose(found.memberships["low"], [0.4, 0.7, 0.75, 0.05, 0.7, 0], atol=1e-5)


def test_a_weak_best_class_leaves_a_segment_unclassified():
    assert leaves([37.5, 33], RULES + "least_membership: 0.5")[0] == ["unclassified", "low"]


def test_border_rules_spread_until_stable_and_clean_up_follows():
    names, _ = leaves([60, 25, 60, *[0] * 30, 25, 0])
    assert names == ["tall"] * 3 + ["shade"] * 30 + ["low", "paved"]


def test_rules_that_undo_each_other_end_with_a_warning():
    text = HEAD + "classes: {a: {when: {border.a: {below: 0.1}}}}\nmerge: {grey: a}"
    with pytest.warns(UserWarning, match="keep undoing"):
        leaves([0] * 20, text)


@pytest.mark.parametrize("rules", [RULES, "default", "trier"])
def test_rules_survive_being_written(rules):
    rules = green.preset(rules) if rules.isalpha() else green.parse_rules(rules)
    assert green.parse_rules(green.rules_text(rules)) == rules


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[10, 20]", "[20, 10]", "class plants: mean.v has above"),
        ("[10, 20]", "[0,1, 0,2]", "class plants: .* decimal points"),
        ("[10, 20]", "__import__('os')", "class plants: mean.v has __import__.* for a number"),
        ("[10, 20]", "!!python/object/apply:os.getcwd []", "class plants: mean.v has above"),
        ("above: [30", "abov: [30", "class tall: mean.v has the unknown key abov; did you mean"),
        ("mean.v: {above: [30", "maen.v: {above: [30", "class tall names maen.v.* mean.v"),
        ("mean.v: {above: [30", "ndvi: {above: [30", "class tall needs ndvi"),
        ("not: tall", "not: tal", "class low names tal, which is no class"),
        ("not: tall", "not: low", "class low depends on itself"),
        ("border.shade", "border.shed", "class shade names shed"),
        ("when: 0.4", "when: 4", "class paved has the membership 4"),
        ("when: 0.4", "when: []", "class paved has an empty condition"),
        ("paved: {when", "tall: {when", "class tall has a name that is taken"),
        ("paved: {when", "shade: {when", "line 13 repeats shade"),
        ("becomes: tall", "becomes: plants", "clean-up rule 1 names plants"),
        (", becomes: tall", "", "clean-up rule 1 lacks becomes"),
        (", grey: [paved]", "", "merge takes paved 0 times"),
        ("grey: [paved]", "grey: [rest]", "merge takes shade 2 times"),
        ("grey:", "gray:", "merge has the unknown key gray"),
        ("scale: 5", "scale: -5", "segmentation level 1: scale=-5"),
        ("cleanup:", "format: 2\ncleanup:", "format is 2"),
        ("  rest:", "\trest:", "not valid YAML at line 9"),
        ("when: 0.4", "when: &a [*a]", "too deeply nested"),
    ],
)
def test_a_mistake_names_its_rule(old, new, words):
    assert old in RULES
    with pytest.raises(InputError, match=words):
        leaves([1, 2], RULES.replace(old, new))


def test_calibration_puts_a_threshold_midway_between_the_classes():
    values, rules = [1, 2, 3, 7, 8, 9, 70, 80], green.parse_rules(RULES.replace("0.2}", "0.9}"))
    counts = torch.eye(3)[[0, 0, 0, 1, 1, 1, 2, 2]].long()
    fitted = green.calibrate(in_a_row(values), counts, ["roof", "lawn", "tree"], rules)
    first = fitted.rules.thresholds()[0][1]
    assert (first.low, first.high) == pytest.approx((0, 10), abs=0.8)
    assert (fitted.before, fitted.after) == pytest.approx((2 / 3, 1))
    with pytest.raises(InputError, match=r"class rails is none .* merge=\{grey:\[rails\]\}"):
        green.calibrate(in_a_row(values), counts, ["rails", "lawn", "tree"], rules)


@pytest.fixture(scope="module")
def town():
    scene = synthetic.draw_scene((40, 48), seed=2)
    return torch.tensor(scene.image.repeat(4, 1).repeat(4, 2)), torch.tensor(scene.pan)


def test_the_default_rules_do_not_depend_on_the_unit(town, device):
    image, pan = (own.to(device) for own in town)
    usual = green.map_green(image, 0.5, bands=BANDS, pan=pan).labels
    assert {2, 4} <= set(usual.unique().tolist())
    other = green.map_green(image / 3000, 0.5, bands=BANDS, pan=pan * 7).labels
    assert (usual == other).float().mean() > 0.99


def test_built_ground_is_grey_but_for_lush_trees(town):
    image, pan = town
    road = np.zeros(pan.shape, bool)
    road[60:90] = True
    usual, cut = (green.map_green(image, 0.5, bands=BANDS, pan=pan, roads=r) for r in (None, road))
    assert not set(cut.ids[road].tolist()) & set(cut.ids[~road].tolist())
    assert {1, 2} <= set(usual.labels[road].tolist())
    assert set(cut.labels[road].tolist()) - {5} == {2, 4}
    assert (cut.labels[road][usual.labels[road] == 2] == 2).float().mean() > 0.6


@pytest.mark.parametrize("value", [np.nan, 0, 9])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (20, 30)])
def test_a_blank_image_has_no_green(value, shape):
    found = green.map_green(np.full((4, *shape), value, "f4"), 0.5, bands=BANDS)
    assert set(found.labels.unique().tolist()) == ({0} if np.isnan(value) else {4})


@pytest.mark.parametrize("gap_m", [0, 4, 9])
def test_corridors_join_the_trees_that_a_chain_of_gaps_does(gap_m):
    classes = np.where(np.random.default_rng(0).random((60, 70)) < 0.012, 2, 4)
    places = np.argwhere(classes == 2)
    away = np.linalg.norm(places[:, None] - places, axis=2)
    ids = green.corridors(classes, 1, gap_m).numpy()[classes == 2]
    must, may = (connected_components(away <= gap_m + slack)[1] for slack in (-1, 1.5))
    for finer, coarser in ((must, ids), (ids, may)):
        assert len(set(zip(finer, coarser, strict=True))) == len(set(finer))


def test_change_names_each_pair_of_classes():
    found = green.change(np.array([1, 4, 5, 2, 3, 2, 0, 1]), np.array([3, 5, 2, 4, 2, 1, 1, 0]))
    assert found.tolist() == [1, 2, 3, 4, 5, 6, 0, 0]


def test_real_scenes_reach_their_floors(data):
    plain, fitted = (green_accuracy.rotterdam("default", own) for own in (False, True))
    assert min(plain[0], fitted[0]) >= 0.95
    assert fitted[1] >= 0.88
    assert green_accuracy.labelled_trees(4)[0] >= 0.8
