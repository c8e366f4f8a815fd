import numpy as np
import pytest
import torch
from scipy import ndimage, spatial
from skimage.measure import label

from treegpu import srm
from treegpu.srm import CrownSettings


def discs(*circles, shape=(60, 90)):
    row, col = np.indices(shape) + 0.5
    return torch.tensor(np.any([np.hypot(row - r, col - c) < size for r, c, size in circles], 0))


def test_touching_discs_are_split_and_measured(device):
    circles = np.array([(30, 20, 10), (30, 37, 9), (44, 46, 8), (15, 75, 5)])
    crowns = srm.find_crowns(discs(*circles).to(device), 0.5)
    order = crowns.col.argsort().cpu()
    found = torch.stack([crowns.row, crowns.col, crowns.diameter_m], 1).cpu()[order]
    np.testing.assert_allclose(found, circles, atol=0.6)


def test_one_large_textured_crown_stays_whole():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 90)), 1)
    assert len(srm.find_crowns(discs((30, 40, 16)), 0.5, brightness=texture)) == 1


def test_a_closed_canopy_is_split_along_its_shade():
    row, col = np.indices((64, 96)) + 0.5
    light = -np.cos(row * np.pi / 8) - np.cos(col * np.pi / 8)
    crowns = srm.find_crowns(torch.ones(64, 96), 0.5, brightness=light)
    assert len(crowns) == 4 * 6
    np.testing.assert_allclose(crowns.area_m2, 64, rtol=0.15)


@pytest.mark.parametrize(("connectivity", "count"), [(4, 2), (8, 1)])
def test_connectivity_decides_at_corners(connectivity, count):
    canopy = torch.block_diag(torch.ones(4, 4), torch.ones(4, 4))
    assert (
        len(
            srm.find_crowns(
                canopy, 1, settings=CrownSettings(connectivity=connectivity, split=False)
            )
        )
        == count
    )


def test_specks_go_and_holes_fill_but_nodata_stays_out():
    whole = discs((30, 30, 12))
    canopy, valid = whole.clone(), torch.ones_like(whole)
    canopy[5, 80:83] = True
    canopy[28:30, 28:30] = canopy[35, 30] = valid[35, 30] = False
    crowns = srm.find_crowns(canopy, 0.5, valid=valid, probability=whole * 0.75)
    assert torch.equal(crowns.ids, (whole & valid).long())
    assert crowns.score.tolist() == [0.75]


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("seed", range(4))
def test_splitting_partitions_the_canopy_into_connected_crowns(seed, connectivity):
    canopy, light = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, 70, 90)), (0, 2, 2)
    )
    split, whole = (
        srm.find_crowns(
            canopy > 0,
            (0.5, 0.7),
            brightness=light,
            settings=CrownSettings(connectivity=connectivity, split=split),
        )
        for split in (True, False)
    )
    assert len(split) > len(whole)
    assert torch.equal(split.ids > 0, whole.ids > 0)
    assert label(split.ids.numpy(), connectivity=connectivity // 4).max() == len(split)
    assert split.area_m2.min() >= 3


def test_drawn_trees_are_found_from_their_true_canopy(scene):
    crowns = srm.find_crowns(scene.truth == 1, 0.5, brightness=scene.pan)
    distance, _ = spatial.KDTree(torch.stack([crowns.row, crowns.col], 1)).query(scene.trees[:, :2])
    assert (distance < 0.5 * scene.trees[:, 2]).mean() > 0.85
    assert len(crowns) == pytest.approx(len(scene.trees), rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (8, 9)])
def test_no_canopy_gives_no_crowns(shape):
    crowns = srm.find_crowns(torch.zeros(shape), 0.5, brightness=torch.ones(shape))
    assert crowns.row.shape == crowns.diameter_m.shape == crowns.score.shape == (0,)
