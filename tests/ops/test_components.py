import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.measure import label

from treegpu.ops.components import label_regions, region_means


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (61, 83)])
def test_regions_equal_scikit_images(shape, connectivity, device):
    rng = np.random.default_rng(0)
    for density, values in [(0, 1), (0.4, 1), (0.6, 1), (1, 1), (0.9, 3)]:
        image = (rng.random(shape) < density) * rng.integers(1, values + 1, shape)
        ours = label_regions(torch.tensor(image, device=device), connectivity)
        np.testing.assert_array_equal(ours.cpu(), label(image, connectivity=connectivity // 4))


def test_a_long_snake_is_one_region():
    snake = torch.zeros(401, 401, dtype=torch.bool)
    snake[:, ::2] = snake[0, 1::4] = snake[-1, 3::4] = True
    assert torch.equal(label_regions(snake), snake.long())


def test_region_means_equal_scipys(device):
    rng = np.random.default_rng(1)
    regions, values = rng.integers(0, 6, (20, 30)), rng.normal(size=(20, 30))
    ours = region_means(torch.tensor(regions, device=device), torch.tensor(values, device=device))
    np.testing.assert_allclose(ours.cpu(), ndimage.mean(values, regions, range(1, 6)), atol=1e-6)
