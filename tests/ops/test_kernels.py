import numpy as np
import pytest
import torch
from scipy import ndimage, stats

from treegpu.errors import InputError
from treegpu.ops import random, symmetric
from treegpu.ops.devices import choose_device, full_precision, in_batches
from treegpu.ops.distance import distance_to_background
from treegpu.ops.filters import gaussian_mean
from treegpu.ops.strips import Strips


@pytest.mark.parametrize(
    ("shape", "height", "side"), [((37, 21), 3, 7), ((2, 2), 4, 9), ((64, 5), 4, 3)]
)
def test_correlation_in_strips_equals_scipys(shape, height, side, device):
    rng = np.random.default_rng(0)
    image, kernel = rng.normal(size=(2, *shape)), rng.normal(size=(side, side))
    strips = Strips(*shape, height)
    folded = strips.fold(torch.tensor(image, device=device))
    ours = strips.unfold(strips.correlate(folded, torch.tensor(kernel, device=device)))
    expected = ndimage.correlate(image, kernel[None], mode="constant")
    np.testing.assert_allclose(ours.cpu(), expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 5, 16])
def test_small_systems_equal_lapacks(size, device):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(40, size, size + 2))
    matrix, vector = roots @ roots.transpose(0, 2, 1), rng.normal(size=(40, size))
    solution = np.linalg.solve(matrix, vector[..., None])[..., 0]
    right = torch.tensor(vector.T, device=device)
    packed = symmetric.pack(torch.tensor(matrix.T, device=device), right)
    total = symmetric.distance_and_log_det_(packed.clone(), size)
    np.testing.assert_allclose(
        total.cpu(), (solution * vector).sum(1) + np.linalg.slogdet(matrix)[1]
    )
    rows = symmetric.rows_of(packed, size)
    np.testing.assert_allclose(
        symmetric.solve(rows, symmetric.eliminate_(rows), right).cpu(), solution.T
    )


def test_distances_equal_scipys_up_to_the_limit(device):
    mask = np.random.default_rng(0).random((50, 70)) > 0.01
    ours = distance_to_background(torch.tensor(mask, device=device), 4.2, (0.5, 0.8))
    expected = np.minimum(ndimage.distance_transform_edt(mask, (0.5, 0.8)), 4.2)
    np.testing.assert_allclose(ours.cpu(), expected, rtol=1e-6)


def test_gaussian_mean_leaves_out_nodata(device):
    image = np.random.default_rng(0).normal(size=(9, 40))
    image[3:5, 10:14] = np.nan
    sums, weights = (
        ndimage.gaussian_filter(values, (4, 1.5), mode="constant", truncate=3)
        for values in (np.nan_to_num(image), np.isfinite(image) * 1.0)
    )
    ours = gaussian_mean(torch.tensor(image, device=device), (4, 1.5))
    np.testing.assert_allclose(ours.cpu(), sums / weights)


def test_draws_are_uniform_and_unrelated_between_places_and_sweeps(device):
    keys = random.derive(torch.tensor(7, device=device), torch.arange(50_000, device=device))
    first, second = (random.uniform(random.derive(keys, sweep)).cpu().numpy() for sweep in (0, 1))
    assert 0 < first.min() < first.max() < 1
    assert stats.kstest(first, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.02


def test_running_out_of_memory_halves_the_batch():
    def work(batch):
        if len(batch) > 2:
            raise torch.OutOfMemoryError
        return list(batch)

    assert in_batches(work, range(5), 8) == [[0, 1], [2, 3], [4]]
    with pytest.raises(torch.OutOfMemoryError):
        in_batches(lambda batch: work([0] * 3), range(5), 8)


def test_full_precision_restores_the_callers_choice():
    before = torch.backends.cudnn.conv.fp32_precision
    with full_precision():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee" != before
    assert torch.backends.cudnn.conv.fp32_precision == before


@pytest.mark.parametrize("name", ["gpu", "cuda:x", "cpu:1", "cuda:99"])
def test_unusable_devices_are_refused(name):
    with pytest.raises(InputError, match=f"device={name}"):
        choose_device(name)
