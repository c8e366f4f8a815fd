import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, special

from treegpu import detect
from treegpu.detect import BlobSettings, DetectSettings
from treegpu.detect.methods.blobs import profiles, scalespace
from treegpu.detect.methods.blobs.candidates import blob_candidates
from treegpu.detect.trees import suppress_neighbours


def planted(centres, radius, shape, pixel=(1, 1)):
    """One image for each centre, with a Gaussian blob of height 1."""
    row, col = np.indices(shape) + 0.5
    squared = ((row - centres[:, :1, None]) * pixel[0]) ** 2 + (
        (col - centres[:, 1:, None]) * pixel[1]
    ) ** 2
    return torch.tensor(np.exp(-squared / radius**2), dtype=torch.float32)


@pytest.mark.parametrize("s", [0.2, 1, 9.5])
def test_the_discrete_kernel_is_scipys_bessel_function(s):
    kernel = scalespace.kernels(s, "discrete")[0]
    np.testing.assert_allclose(
        kernel, special.ive(np.arange(len(kernel)) - len(kernel) // 2, s), atol=1e-6
    )


@pytest.mark.parametrize("kind", ["discrete", "sampled"])
def test_every_level_equals_a_full_resolution_computation_with_borders(kind, device):
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(67, 90)), 0.7)
    levels = scalespace.hessian_pyramid(
        torch.tensor(image, device=device)[None], [1.5, 8, 30, 130], kind
    )
    assert [level.step for level in levels] == [1, 2, 4, 8]
    for level in levels:
        if kind == "sampled":
            xx, yy, xy = (
                ndimage.gaussian_filter(image, level.s**0.5, order, truncate=6)
                for order in ((0, 2), (2, 0), (1, 1))
            )
        else:
            kernel = special.ive(np.arange(-80, 81), level.s)
            smooth = ndimage.correlate1d(ndimage.correlate1d(image, kernel, 0), kernel, 1)
            xx, yy = (ndimage.correlate1d(smooth, [1, -2, 1], axis) for axis in (1, 0))
            xy = ndimage.correlate(smooth, np.outer([-1, 0, 1], [-1, 0, 1]) / 4)
        expected = (level.s**2 * (np.minimum(xx, 0) * yy - xy**2))[:: level.step, :: level.step]
        result = level.response[0, 2:, 2:][: len(expected), : expected.shape[1]].cpu()
        np.testing.assert_allclose(result, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("profile", ["f1", "f2", "f3", "f4"])
@pytest.mark.parametrize("kernel", ["discrete", "sampled"])
def test_planted_blobs_come_back_in_place_size_and_height(kernel, profile, device):
    rng = np.random.default_rng(0)
    for radius in np.geomspace(2, 15, 9):
        centres = rng.uniform(52, 60, (8, 2))
        images = planted(centres, radius, (110, 121)).to(device)
        trees = blob_candidates(
            images, (1, 1), (3.5, 32), BlobSettings(kernel=kernel, profile=profile), 0.1
        )
        trees = trees[suppress_neighbours(trees, (1, 1), 0, 0.8)]
        trees = trees[trees.image.argsort()]
        np.testing.assert_allclose(torch.stack([trees.row, trees.col], 1).cpu(), centres, atol=0.07)
        np.testing.assert_allclose(trees.diameter_m.cpu(), 2 * radius, rtol=0.03)
        # Equation 5.8: the peak response is (a / (8 pi s0))², and the height is a / (2 pi s0).
        np.testing.assert_allclose(trees.attributes["contrast"].cpu(), 1, rtol=0.04)


def test_oblong_pixels_give_true_metres():
    image = planted(np.array([[40.3, 61.8]]), 4, (80, 120), (0.8, 0.5))
    trees = detect.find_trees(image, (0.8, 0.5))
    assert (float(trees.row), float(trees.col), float(trees.diameter_m)) == pytest.approx(
        (40.3, 61.8, 8), abs=0.12
    )


def test_the_discrete_kernel_finds_small_crowns_that_the_sampled_one_misses():
    images = planted(np.random.default_rng(0).uniform(15, 16, (40, 2)), 0.65, (30, 30))
    found = [
        len(blob_candidates(images, (1, 1), (1.5, 8), BlobSettings(kernel=k), 0.1).image.unique())
        for k in ("discrete", "sampled")
    ]
    assert found[0] == 40
    assert found[1] < 25


def test_polarity_tells_bright_from_dark():
    blobs = planted(np.array([[30, 25], [30, 70]]), 4, (60, 95))
    image = 2 + blobs[0] - blobs[1]
    for polarity, col in (("bright", 25), ("dark", 70)):
        trees = detect.find_trees(
            image, 1, settings=DetectSettings(blobs=BlobSettings(polarity=polarity))
        )
        assert trees.col.tolist() == [pytest.approx(col, abs=0.1)]


def test_limits_on_volume_and_error_reject_blobs(scene):
    def found(**limits):
        return detect.find_trees(
            -scene.pan, 0.5, settings=DetectSettings(blobs=BlobSettings(**limits))
        ).attributes

    volume, error = (float(found()[key].median()) for key in ("volume", "error"))
    assert found(min_volume=volume)["volume"].min() >= volume
    assert found(max_error=error)["error"].max() <= error


@pytest.mark.parametrize("model", ["f1", "f2", "f3", "f4"])
def test_the_batched_fit_agrees_with_l_bfgs_b(model, device):
    rng, s, count = np.random.default_rng(0), np.geomspace(2, 24, 12), 30
    shift = rng.uniform(0, 0.5, count) * (model in ("f2", "f4"))
    free = model in ("f3", "f4")

    def curve(a, s0, delta, dr2):
        t = s + s0
        return a * (16 * s0**2 * s**2 * (t - dr2) / t**5 * np.exp(-dr2 / t)) ** delta

    s0 = rng.uniform(6, 12, count)
    data = np.array([curve(1, a, rng.uniform(0.6, 2.5), b) for a, b in zip(s0, shift, strict=True)])
    data *= 1 + 0.03 * rng.normal(size=data.shape)
    s_, data_, start, shift_ = (
        torch.tensor(v, dtype=torch.float32, device=device) for v in (s, data.T, s0 * 1.1, shift)
    )
    fit = profiles.fit_profiles(
        s_, data_, data_ > 0, start, shift_ if shift.any() else None, free_delta=free
    )
    for k in range(count):
        best = optimize.minimize(
            lambda p, k=k: ((curve(*p, shift[k]) - data[k]) ** 2).sum(),
            [1, s0[k], 1],
            method="L-BFGS-B",
            bounds=[(0.1, 5), (1, 50), (0.05, 20) if free else (1, 1)],
            options={"ftol": 1e-14, "gtol": 1e-10},
        )
        assert [float(v[k]) for v in (fit.peak, fit.s0, fit.delta)] == pytest.approx(
            best.x, rel=5e-3
        )
        assert float(fit.error[k]) == pytest.approx(best.fun**0.5 / best.x[0], rel=5e-3)
    np.testing.assert_allclose(fit.volume.cpu(), 22 * np.trapezoid(data, s), rtol=1e-5)


def test_a_life_ends_at_a_rise_and_at_twice_the_scale():
    scales = 1.25 ** torch.arange(11.0)
    response = torch.tensor(
        [[5, 2, 3, 6, 8, 9, 8, 7, 6, 5, 4], [0, 0, 3, 6, 8, 9, 8, 7, 8, 5, 4.0]]
    ).T
    span = profiles.life_span(scales, response, torch.tensor([5, 5]))
    assert [own.nonzero()[[0, -1], 0].tolist() for own in span.T] == [[1, 8], [2, 7]]


def test_the_pyramid_and_the_fit_run_on_the_meta_device():
    levels = scalespace.hessian_pyramid(torch.empty(2, 40, 50, device="meta"), [2, 9, 40])
    scales, response = torch.empty(5, device="meta"), torch.empty(5, 7, device="meta")
    span = profiles.life_span(scales, response, response[0].long())
    fit = profiles.fit_profiles(scales, response, span, response[0], response[0], free_delta=True)
    assert levels[2].response.is_meta
    assert fit.error.shape == (7,)
