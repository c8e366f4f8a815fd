import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage, spatial
from skimage import feature, measure, morphology

from treegpu import InputError
from treegpu.ops import correlation, filters, neighbours, peaks
from treegpu.ops import morphology as ours


def noise(shape, seed=0, sigma=1.0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma).astype(
        "f4"
    )


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("shape", [(1, 2), (3, 5), (71, 130)])
def test_separable_correlation_equals_scipys_with_borders(shape, stride, device):
    rng = np.random.default_rng(0)
    images, down, along = rng.normal(size=(2, *shape)), rng.normal(size=9), rng.normal(size=15)
    padded = filters.mirrored(torch.tensor(images, device=device), (4, 4), (7, 7))
    result = filters.correlate_valid(padded, torch.tensor(down), torch.tensor(along), stride)
    expected = ndimage.correlate1d(ndimage.correlate1d(images, down, 1), along, 2)
    np.testing.assert_allclose(result.cpu(), expected[:, ::stride, ::stride], atol=1e-10)


def test_sampling_equals_scipys(device):
    image, at = noise((9, 12)), np.random.default_rng(1).uniform(-2, 14, (2, 200))
    row, col = torch.tensor(at, device=device)
    result = filters.sample(torch.tensor(image, device=device)[None], row.long() * 0, row, col)
    np.testing.assert_allclose(
        result.cpu(), ndimage.map_coordinates(image, at - 0.5, order=1, mode="nearest"), atol=1e-6
    )


@pytest.mark.parametrize("radius", [1, 2, 5])
@pytest.mark.parametrize("shape", [(2, 3), (40, 57)])
def test_morphology_equals_opencvs(shape, radius, device):
    image, disk = noise(shape), morphology.disk(radius)
    for own, theirs in ((ours.dilate, cv2.dilate), (ours.erode, cv2.erode)):
        np.testing.assert_array_equal(
            own(torch.tensor(image, device=device), ours.disk(radius)).cpu(), theirs(image, disk)
        )


@pytest.mark.parametrize("seed", range(3))
def test_reconstruction_equals_scikit_images(seed, device):
    limit = noise((60, 75), seed)
    marker = limit - 0.2 if seed else ndimage.grey_erosion(limit, 9)
    result = ours.reconstruct(*(torch.tensor(v, device=device) for v in (marker, limit)))
    np.testing.assert_array_equal(result.cpu(), morphology.reconstruction(marker, limit))


def test_reconstruction_follows_a_long_snake_to_its_end():
    snake, marker = torch.zeros(2, 61, 61)
    snake[:, ::2] = snake[0, 1::4] = snake[-1, 3::4] = marker[0, 0] = 1
    assert torch.equal(ours.reconstruct(marker, snake), snake)


@pytest.mark.parametrize("seed", range(3))
def test_each_regional_maximum_gives_one_point(seed, device):
    images = np.round(noise((2, 40, 50), seed, (0, 2, 2)) * 15)
    index, row, col = (
        v.cpu().numpy() for v in peaks.plateau_tops(torch.tensor(images, device=device))
    )
    for k, image in enumerate(images):
        regions = measure.label(morphology.local_maxima(image))
        assert sorted(regions[row[index == k], col[index == k]]) == list(
            range(1, regions.max() + 1)
        )


def test_a_plateau_is_marked_at_its_middle_and_a_flat_image_nowhere():
    images = torch.zeros(2, 9, 12)
    images[0, 2:5, 3:9] = 1
    assert [v.tolist() for v in peaks.plateau_tops(images)] == [[0], [3], [5]]


@pytest.mark.parametrize("shape", [(5, 7), (90, 61), (300, 530)])
def test_correlation_equals_opencvs_and_scikit_images_with_borders(shape, device):
    image, groups = 100 + 30 * noise(shape), [noise((2, side, side), side) for side in (5, 13)]
    given = torch.tensor(image, device=device)[None], [torch.tensor(group) for group in groups]
    scores = correlation.match_templates(*given)[:, 0].cpu()
    for own, group in zip(scores, groups, strict=True):
        padded = np.pad(image - 100, group.shape[-1] // 2, "symmetric")
        opencv = np.max([cv2.matchTemplate(padded, t, cv2.TM_CCOEFF_NORMED) for t in group], 0)
        scikit = np.max([feature.match_template(padded.astype(float), t) for t in group], 0)
        np.testing.assert_allclose(own, opencv, atol=3e-4)
        np.testing.assert_allclose(own, scikit, atol=3e-4)
    best, which = correlation.best_match(*given)
    assert torch.equal(best[0].cpu(), scores.amax(0))
    assert torch.equal(which[0].cpu().long(), scores.argmax(0))


def test_correlation_leaves_out_nodata_and_scores_flat_windows_zero(device):
    image, template = noise((30, 40)), noise((7, 7), 1)
    image[8:16, 5:14] = image[20, 20] = np.nan
    image[:12, 26:] = 3
    result = correlation.match_templates(
        torch.tensor(image, device=device)[None], [torch.tensor(template)[None]]
    )
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 3, "symmetric"), (7, 7))
    expected = np.zeros(image.shape)
    for place in np.ndindex(image.shape):
        known = np.isfinite(windows[place])
        if known.mean() >= 0.5 and np.ptp(windows[place][known]):
            expected[place] = np.corrcoef(windows[place][known], template[known])[0, 1]
    np.testing.assert_allclose(result[0, 0].cpu(), expected, atol=2e-3)


def test_a_flat_template_is_refused():
    with pytest.raises(InputError, match="flat"):
        correlation.check_template(torch.full((5, 5), 3.0))


@pytest.mark.parametrize("seed", range(4))
def test_suppression_equals_the_greedy_sequential_result(seed, device):
    rng = np.random.default_rng(seed)
    points, group = rng.uniform(0, 60, (500, 2)).round(seed), rng.integers(0, 3, 500)
    score, reach = rng.integers(0, 40, 500) / 7, 4.3 + seed
    near = (spatial.distance.cdist(points, points) < reach) & (group[:, None] == group)
    expected = np.zeros(500, bool)
    for k in np.argsort(-score, kind="stable"):
        expected[k] = not (near[k] & expected).any()
    first, second, _ = neighbours.close_pairs(
        *(torch.tensor(v, device=device) for v in (group, *points.T)), reach
    )
    assert 2 * len(first) == near.sum() - 500
    np.testing.assert_array_equal(
        neighbours.survivors(torch.tensor(score, device=device), first, second).cpu(), expected
    )
