import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.helpers import random_problem
from treegpu import InputError, TreegpuWarning, srm
from treegpu.srm import storage


@pytest.fixture
def samples():
    rng = np.random.default_rng(0)
    return {"tree": rng.normal(0, 1, (3, 200)), "grass": rng.normal(6, 2, (3, 100))}


def test_estimates_are_numpys_without_the_missing_samples(samples):
    samples["tree"][1, 0] = np.nan
    ours = srm.estimate_statistics(samples, {name: values[0] for name, values in samples.items()})
    np.testing.assert_allclose(ours.mean[0], samples["tree"][:, 1:].mean(1))
    np.testing.assert_allclose(ours.cov[0], np.cov(samples["tree"][:, 1:]))
    assert float(ours.pan_var[1]) == pytest.approx(samples["grass"][0].var(ddof=1))


def test_a_thin_class_is_regularised_or_refused_by_name(samples):
    with pytest.warns(TreegpuWarning, match="for grass"):
        thin = srm.estimate_statistics({**samples, "grass": samples["grass"][:, :4]})
    assert np.linalg.cond(thin.cov[1]) < np.linalg.cond(np.cov(samples["grass"][:, :4]))
    with pytest.raises(InputError, match="class grass has 3 valid"):
        srm.estimate_statistics({**samples, "grass": samples["grass"][:, :3]})


@pytest.mark.parametrize(
    "extra", [lambda v: v[:1], lambda v: 0 * v[:1] + 7], ids=["copy", "constant"]
)
def test_a_useless_band_changes_no_class(scene, statistics, extra):
    padded = {name: np.concatenate([v, extra(v)]) for name, v in scene.samples()[0].items()}
    with pytest.warns(TreegpuWarning, match="constant or duplicated"):
        wider = srm.estimate_statistics(padded)
    labels = srm.super_resolve(np.concatenate([scene.image, extra(scene.image)]), wider).labels
    assert (labels != srm.super_resolve(scene.image, statistics).labels).float().mean() < 0.01


def test_maximum_likelihood_equals_scipys(device):
    statistics, image, _ = random_problem(0, classes=5, bands=4, shape=(20, 30))
    densities = [
        stats.multivariate_normal.logpdf(image.permute(1, 2, 0), mean, cov)
        for mean, cov in zip(statistics.mean.numpy(), statistics.cov.numpy(), strict=True)
    ]
    expected = np.argmax(densities, 0) + 1
    image[2, 3, 4], expected[3, 4] = torch.nan, 0
    np.testing.assert_array_equal(
        srm.maximum_likelihood(image.to(device), statistics).cpu(), expected
    )


def test_separability_equals_its_defining_integrals():
    a, b = stats.norm(0, 1), stats.norm(2.5, 2)
    statistics = srm.ClassStatistics(["a", "b"], [[0], [2.5]], [[[1]], [[4]]])
    ours = srm.separability(statistics)
    matusita = integrate.quad(lambda x: (a.pdf(x) ** 0.5 - b.pdf(x) ** 0.5) ** 2, -30, 30)[0]
    divergence = integrate.quad(
        lambda x: (a.pdf(x) - b.pdf(x)) * (a.logpdf(x) - b.logpdf(x)), -30, 30
    )[0]
    assert float(ours.transformed_divergence[0, 1]) == pytest.approx(
        2 * (1 - np.exp(-divergence / 8))
    )
    assert ours.confused_pairs() == [("a", "b", pytest.approx(matusita))]


def test_divergence_in_several_bands_equals_torchs():
    statistics, _, _ = random_problem(1, bands=4, contrast=0.5)
    a, b = (
        torch.distributions.MultivariateNormal(statistics.mean[k], statistics.cov[k])
        for k in (0, 2)
    )
    divergence = torch.distributions.kl_divergence(a, b) + torch.distributions.kl_divergence(b, a)
    ours = srm.separability(statistics).transformed_divergence
    assert float(ours[2, 0]) == pytest.approx(float(2 * (1 - torch.exp(-divergence / 8))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": [[1, 2], [2, 1]]}, "class c1 is not symmetric and positive"),
        ({"cov": [[1, 0.5], [0, 1]]}, "class c1 is not symmetric"),
        ({"mean": [1, 2, 3]}, "mean is not numbers of one shape"),
        ({"mean": [1, float("nan")]}, "finite"),
        ({"pan_var": 0}, "pan_var of class c1"),
        ({"pan_mean": None}, "class 2 has no pan_mean"),
        ({"name": " c0\0"}, "names repeat"),
        ({"name": ""}, "empty name"),
    ],
)
def test_faulty_documents_are_refused(change, message):
    document = storage.to_document(random_problem(0)[0])
    document["classes"][1] |= change
    with pytest.raises(InputError, match=message):
        storage.from_document(document)
