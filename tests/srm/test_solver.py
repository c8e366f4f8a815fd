from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.shared import as_arguments
from tests.helpers import direct_energy, random_problem
from treegpu import ConvergenceError, InputError, srm
from treegpu.srm import SrmSettings

FAST, GIBBS = SrmSettings(), SrmSettings(solver="gibbs", t0=0.3, t_upd=0.8)
both = pytest.mark.parametrize("settings", [FAST, GIBBS], ids=["fast", "gibbs"])


@pytest.fixture
def solve(scene, statistics):
    def solved(settings, image=scene.image[:, :20, :24], pan=scene.pan[:80, :96], **more):
        return srm.super_resolve(image, statistics, pan=pan, settings=settings, **more)

    return solved


@both
def test_the_map_beats_maximum_likelihood(scene, statistics, settings, device):
    image = torch.tensor(scene.image, device=device)
    result = srm.super_resolve(image, statistics, pan=scene.pan, settings=settings)
    likeliest = srm.maximum_likelihood(image, statistics).cpu().numpy().repeat(4, 0).repeat(4, 1)
    assert result.labels.device.type == device.type
    assert (result.labels.cpu().numpy() != scene.truth).mean() < 0.6 * (
        likeliest != scene.truth
    ).mean()
    recomputed = srm.energy(result.labels, image, statistics, pan=scene.pan, settings=settings)
    assert float(result.energy) == pytest.approx(float(recomputed), rel=1e-5)


def test_the_default_solver_ends_below_the_baseline(baseline):
    problem, _ = baseline.synthetic(32)
    ours = srm.super_resolve(**as_arguments(problem)).labels.numpy() - 1
    assert baseline.energy(problem, ours) < baseline.energy(problem, baseline.anneal(problem)[0])


@both
def test_one_seed_gives_one_result_and_leaves_torchs_generator_alone(solve, settings):
    state = torch.get_rng_state()
    first, again, other = (solve(settings, seed=seed).labels for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@both
def test_a_batch_equals_its_members_alone(solve, settings):
    sets = [
        replace(settings, **own)
        for own in ({"t0": 0}, {"lam": 0.5}, {"t_upd": 0.6}, {"lam_pan": 0.3})
    ]
    batch = solve(sets, seed=[0, 1, 2, 3])
    for seed, own in enumerate(sets):
        alone = solve(own, seed=seed)
        # Vector widths differ with the batch, so a draw may fall on the other side of a rounding.
        assert (batch.labels[seed] != alone.labels).float().mean() < 0.002
        assert batch.traces[seed].temperature == alone.traces[0].temperature
        assert float(batch.energy[seed]) == pytest.approx(float(alone.energy), rel=1e-3)


def test_tiles_form_a_batch(solve, scene):
    images = np.stack([scene.image[:, :10, :12], scene.image[:, 30:40, 40:52]])
    pans = np.stack([scene.pan[:40, :48], scene.pan[120:160, 160:208]])
    batch = solve(FAST, images, pans)
    assert torch.equal(batch.labels[1], solve(FAST, images[1], pans[1]).labels)


def test_gibbs_follows_the_schedule_until_it_converges(solve):
    quick, slow = (solve(replace(GIBBS, t0=2, t_upd=u)).traces[0] for u in (0.5, 0.8))
    assert slow.temperature == pytest.approx(2 * 0.8 ** np.arange(len(slow.energy)))
    assert len(slow.energy) > 1.5 * len(quick.energy)
    assert slow.energy[-1] == pytest.approx(slow.energy[-2], abs=2e-4)


@both
def test_zero_temperature_never_raises_the_energy(solve, settings):
    energies = solve(replace(settings, t0=0)).traces[0].energy
    assert (np.diff(energies) < 1e-6).all()
    assert energies[-1] < energies[0]


@both
def test_the_schedule_acts_on_either_solver(solve, settings):
    sets = [replace(settings, t0=t0, t_upd=t_upd) for t0 in (0.2, 1) for t_upd in (0.5, 0.8)]
    result = solve(sets)
    assert [trace.temperature[:2] for trace in result.traces] == [
        [s.t0, s.t0 * s.t_upd] for s in sets
    ]
    assert len(result.energy.unique()) == 4


@both
def test_too_few_sweeps_is_an_error(solve, settings):
    with pytest.raises(ConvergenceError, match="max_sweeps=4"):
        solve(replace(settings, t0=5, max_sweeps=4))


@both
def test_nodata_acts_as_the_images_edge(solve, scene, settings):
    image = scene.image[:, :20, :24].copy()
    image[2, 15:] = image[0, :, 20:] = np.nan
    masked = solve(settings, image).labels
    cropped = solve(settings, image[:, :15, :20], scene.pan[:60, :80]).labels
    assert masked.count_nonzero() == 60 * 80
    assert (masked[:60, :80] != cropped).float().mean() < 0.002


@both
def test_an_image_of_nodata_gives_an_empty_map(solve, settings):
    result = solve(settings, np.full((4, 2, 3), np.nan, np.float32), None)
    assert torch.equal(result.labels, torch.zeros(8, 12, dtype=torch.uint8))
    assert result.energy == 0


@pytest.mark.parametrize(("scale", "window"), [(1, "four"), (3, 3), (10, 13)])
def test_sixteen_classes_in_sixteen_bands_are_recovered(scale, window):
    statistics, _, _ = random_problem(0, classes=16, bands=16, contrast=8)
    truth = torch.arange(16).reshape(4, 4).repeat_interleave(2, 0).repeat_interleave(3, 1)
    image = statistics.mean[truth].permute(2, 0, 1).float()
    result = srm.super_resolve(
        image, statistics, settings=SrmSettings(scale=scale, window=window, lam=0.5)
    )
    expected = truth.repeat_interleave(scale, 0).repeat_interleave(scale, 1) + 1
    assert (result.labels == expected).float().mean() > 0.97


def test_without_a_prior_pixels_get_their_most_likely_class():
    statistics, image, _ = random_problem(0, shape=(9, 7))
    result = srm.super_resolve(image, statistics, settings=SrmSettings(scale=1, lam=0, t0=0))
    assert torch.equal(result.labels, srm.maximum_likelihood(image, statistics))


def test_outliers_do_not_upset_the_mean_field():
    """A tight class beside a wide one makes undamped Newton steps run away."""
    cov = np.stack([np.eye(3) * 1e-3, np.eye(3) * 50, np.eye(3)])
    statistics = srm.ClassStatistics(["water", "town", "field"], np.eye(3) * 10, cov)
    image = torch.tensor(np.random.default_rng(0).standard_t(2, (3, 12, 12)) * 8).float()
    trace = srm.super_resolve(image, statistics, settings=SrmSettings(t_upd=0.97)).traces[0]
    assert np.isfinite(trace.energy).all()
    assert trace.energy[-1] < trace.energy[0]


@pytest.mark.parametrize("gain", [1e-4, 30])
def test_the_range_of_values_does_not_matter(scene, statistics, gain):
    samples = ({name: gain * v for name, v in own.items()} for own in scene.samples())
    scaled = srm.super_resolve(
        gain * scene.image, srm.estimate_statistics(*samples), pan=gain * scene.pan
    )
    plain = srm.super_resolve(scene.image, statistics, pan=scene.pan)
    assert (scaled.labels != plain.labels).float().mean() < 0.002


def test_probabilities_at_scale_one_are_the_exact_conditionals():
    statistics, image, pan = random_problem(4)
    image[:, 0, 0] = torch.nan
    settings = SrmSettings(lam=0.6, lam_pan=0.3, window=3)
    labels = srm.super_resolve(image, statistics, pan=pan, settings=settings).labels
    ours = srm.posterior(labels, image, statistics, pan=pan, settings=settings)
    energies = []
    for label in (1, 2, 3):
        labels[1, 1] = label
        energies.append(direct_energy(labels, image, statistics, pan, settings))
    np.testing.assert_allclose(ours[:, 1, 1], (torch.tensor(energies) / -0.4).softmax(0), atol=1e-5)
    assert ours[:, 0, 0].isnan().all()


def test_errors_gather_where_probabilities_are_low(scene, statistics):
    labels = srm.super_resolve(scene.image, statistics, pan=scene.pan).labels
    probabilities = srm.posterior(labels, scene.image, statistics, pan=scene.pan)
    own = probabilities.gather(0, labels.long()[None] - 1)[0].numpy()
    right = labels.numpy() == scene.truth
    np.testing.assert_allclose(probabilities.sum(0), 1, atol=1e-5)
    assert right[own > 0.9].mean() > 0.97
    assert right[own < 0.5].mean() < 0.7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": torch.zeros(3, 5, 5)}, "4 bands"),
        ({"pan": torch.zeros(80, 90)}, "needs a fine grid"),
        ({"settings": [FAST, GIBBS]}, "differ within a batch"),
        ({"settings": [FAST] * 2, "seed": [0, 1, 2]}, "batch sizes"),
    ],
)
def test_mismatched_arguments_are_refused(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(**{"settings": FAST, **changes})
