import numpy as np
import pytest
import torch

from treegpu import InputError, srm

MEANS = np.array([[0, 0, 0], [9, 0, 2], [4, 12, 0], [20, 20, 20]])
TREE = srm.ClassStatistics(["tree"], MEANS[:1], np.eye(3)[None], [5], [1])


def test_planted_clusters_and_their_pan_values_are_found(device):
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 4, 6000)
    pixels = (MEANS[labels] + rng.normal(size=(6000, 3))).T
    pixels[1, :50] = np.nan
    level = 10.0 * labels
    moments = torch.tensor(np.stack([level, level**2 + 4]), device=device)
    found = srm.add_background(TREE, torch.tensor(pixels, device=device), moments, classes=3)
    assert found.names == ("tree", "background_1", "background_2", "background_3")
    np.testing.assert_allclose(found.mean, MEANS, atol=0.1)
    np.testing.assert_allclose(found.cov, np.eye(3)[None].repeat(4, 0), atol=0.15)
    np.testing.assert_allclose(found.pan_mean, [5, 10, 20, 30], atol=0.05)
    np.testing.assert_allclose(found.pan_var, [1, 4, 4, 4], atol=0.2)


def test_spare_clusters_do_not_take_the_trees():
    rng = np.random.default_rng(1)
    labels = rng.integers(0, 2, 4000)
    pixels = (MEANS[labels] + rng.normal(size=(4000, 3))).T
    found = srm.add_background(
        srm.ClassStatistics(["tree"], TREE.mean, TREE.cov), pixels, classes=10
    )
    mapped = srm.maximum_likelihood(pixels[:, None], found)[0].numpy()
    assert ((mapped == 1) == (labels == 0)).mean() > 0.9


def test_an_image_of_trees_alone_is_refused():
    with pytest.raises(InputError, match="sample a second class"):
        srm.add_background(TREE, np.zeros((3, 900)), np.ones((2, 900)))
