import numpy as np
import pytest
import shapely
import torch

from benchmarks.srm_cases import vineyard_kappas
from tests.helpers import direct_energy, random_problem
from treegpu import srm
from treegpu.srm import Footprint, SrmSettings
from treegpu.srm.model import neighbour_weights

GRIDS = [(2.5, 0), (1.3, 0), (3, 30), (1, 45), (2.2, -71)]


def owners(footprint):
    rows, cols = footprint.image_shape
    return footprint.spread(torch.arange(rows * cols).reshape(rows, cols), -1).numpy()


@pytest.mark.parametrize(("scale", "turn"), [(2.4, 0), *GRIDS[2:]])
def test_a_sub_pixel_belongs_to_the_pixel_that_holds_its_centre(scale, turn):
    footprint = Footprint.scaled((5, 7), scale, turn)
    row, col = np.indices(footprint.shape) + 0.5
    x, y = footprint.to_pixels @ (col, row)
    owner = owners(footprint)
    for pixel in range(35):
        top, left = divmod(pixel, 7)
        square = shapely.box(left, top, left + 1, top + 1)
        assert (owner[shapely.contains_xy(square.buffer(-1e-6), x, y)] == pixel).all()
        assert shapely.contains_xy(square.buffer(1e-6), x, y)[owner == pixel].all()
        assert (
            max(np.ptp(own) for own in np.nonzero(owner == pixel)) < footprint.extent
            if (owner == pixel).any()
            else scale == 1
        )
    assert (owner >= 0).sum() == pytest.approx(35 * scale**2, abs=6 * scale)


@pytest.mark.parametrize("solver", ["fast", "gibbs"])
@pytest.mark.parametrize(("scale", "turn"), GRIDS)
def test_solutions_on_any_grid_have_the_direct_energy(scale, turn, solver, device):
    footprint = Footprint.scaled((3, 4), scale, turn)
    statistics, image, pan = random_problem(0, fine=footprint.shape)
    image[0, 1, 1] = torch.nan
    settings = SrmSettings(scale=scale, rotation_deg=turn, window=5, solver=solver, t_upd=0.7)
    result = srm.super_resolve(image.to(device), statistics, pan=pan, settings=settings)
    labels, owner = result.labels.cpu().numpy(), owners(footprint)
    np.testing.assert_array_equal(labels > 0, (owner >= 0) & (owner != 5))
    expected = direct_energy(labels, image, statistics, pan, settings, owner) / (labels > 0).sum()
    assert float(result.energy) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("scale", "turn"), [(4, 0), *GRIDS])
def test_a_crop_keeps_every_sub_pixel_in_its_pixel(scale, turn):
    whole = Footprint.scaled((9, 11), scale, turn)
    numbers = torch.arange(1, 100).reshape(9, 11)
    part, window = whole.crop(2, 3, (4, 5))
    wanted = numbers[2:6, 3:8]
    expected = whole.spread(numbers * torch.isin(numbers, wanted))
    assert torch.equal(part.spread(wanted), expected[window])
    assert expected[window].sum() == expected.sum()


def test_a_nearly_nested_grid_takes_the_fast_layout():
    assert (
        Footprint.from_affine((50, 50), (100, 100), (1 / 2.0001, 0, 0, 0, 1 / 2.0001, 0)).owner
        is None
    )


def test_elongation_weights_the_rows_direction():
    expected = np.array([[0, 4, 0], [1, 0, 1], [0, 4, 0]]) / 10
    np.testing.assert_allclose(
        neighbour_weights(SrmSettings(window="four", elongation=4)), expected
    )


def test_rotated_vineyards_are_recovered_better_along_their_rows():
    own, turned, elongated = np.mean([vineyard_kappas(seed) for seed in range(3)], 0)
    assert own + 0.01 < turned < elongated - 0.03
