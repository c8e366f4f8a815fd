import numpy as np
import pytest
from affine import Affine
from sklearn.metrics import cohen_kappa_score

from tests.helpers import rewrite


def test_bare_codes_are_compared_with_a_named_map_by_number(treegpu, files, scene, tmp_path):
    shifted = np.roll(scene.truth, 2, 1)
    result = rewrite(files["reference"], tmp_path / "a.tif", shifted[None].astype(np.int16))
    accuracy = treegpu("assess", result=result, reference=files["reference"]).summary["accuracy"]
    assert accuracy["classes"][:2] == ["tree", "grass"]
    assert accuracy["kappa"] == pytest.approx(
        cohen_kappa_score(shifted.ravel(), scene.truth.ravel())
    )


def test_a_reference_on_another_grid_is_aligned_by_its_transform(treegpu, files, scene, tmp_path):
    part = scene.truth[None, 10:50, 20:70].repeat(2, 1).repeat(2, 2)
    transform = Affine(0.25, 0, 500_010, 0, -0.25, 5_799_995)
    reference = rewrite(files["reference"], tmp_path / "a.tif", part, transform=transform)
    accuracy = treegpu("assess", result=files["reference"], reference=reference).summary["accuracy"]
    assert (accuracy["overall"], accuracy["pixels"]) == (1, 40 * 50)


def test_shapes_are_a_reference(treegpu, files, scene):
    accuracy = treegpu("assess", result=files["reference"], reference=files["training"]).summary[
        "accuracy"
    ]
    assert (accuracy["overall"], accuracy["pixels"]) == (1, np.count_nonzero(scene.training))


def test_an_image_is_no_class_map(treegpu, files):
    assert "not classes" in treegpu.refuses(
        "assess", result=files["pan"], reference=files["training"]
    )
    assert "4 bands" in treegpu.refuses(
        "assess", result=files["reference"], reference=files["image"]
    )
