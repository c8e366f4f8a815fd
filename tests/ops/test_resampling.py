import numpy as np
import pytest
import torch
from skimage.transform import downscale_local_mean, resize

from treegpu.ops.resampling import rescaled

IMAGE = np.random.default_rng(0).random((2, 36, 48))


def test_larger_pixels_are_means_and_smaller_ones_are_linear(device):
    image = torch.tensor(IMAGE, device=device)
    np.testing.assert_allclose(
        rescaled(image, (3, 4))[0].cpu(), downscale_local_mean(IMAGE, (1, 3, 4))
    )
    expected = resize(IMAGE, (2, 72, 120), order=1, mode="edge")
    np.testing.assert_allclose(rescaled(image, (0.5, 0.4))[0].cpu(), expected)


@pytest.mark.parametrize("factor", [0.37, 1, 1.7, 2])
def test_a_tile_lies_on_its_scenes_grid(factor):
    image = torch.tensor(IMAGE)
    image[:, 20:26, 22:31] = torch.nan
    whole, _ = rescaled(image, (factor, factor))
    part, corner = rescaled(image[:, 5:, 11:], (factor, factor), (5, 11), align=4)
    top, left = (round((start + own) / factor) for start, own in zip((5, 11), corner, strict=True))
    assert top % 4 == left % 4 == 0
    assert part.isnan().any()
    np.testing.assert_allclose(part[:, 1:, 1:], whole[:, top + 1 :, left + 1 :])
