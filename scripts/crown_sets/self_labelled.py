"""Unlabelled forest, model-labelled by an earlier stage of the same training."""

from pathlib import Path

import torch
from torch.nn import functional
from tqdm import tqdm

from crown_sets.labelled import PIXEL_M, read_rgb
from treegpu.detect.methods.learned.general import decoding
from treegpu.detect.methods.learned.general.crops import Sheet
from treegpu.detect.methods.learned.general.network import (
    FINEST_PIXEL_M,
    CrownNet,
    canopy_log_odds,
)
from treegpu.detect.methods.learned.general.targets import Crowns
from treegpu.detect.methods.learned.general.weights import predict_maps
from treegpu.ops.resampling import rescaled

_SURE_HEAT = 0.36
# Ground is taught as treeless only where the canopy's probability is lower than this.
_SURE_GROUND = 0.3


def label_forest(folder: Path, teacher: CrownNet, device: torch.device) -> list[Sheet]:
    """Each plot with the teacher's sure crowns. Where it is in doubt, nothing is taught."""
    sheets, factor = [], FINEST_PIXEL_M / PIXEL_M
    for path in tqdm(sorted(folder.glob("*.jpg")), "Labelling", mininterval=10):
        image = read_rgb(path)
        working = rescaled(image[None].float().to(device), (factor, factor))[0]
        maps = predict_maps(teacher, working, views=2).cpu()
        trees = decoding.peak_boxes(maps)
        trees = trees[trees.attributes["heat"] >= _SURE_HEAT]
        trees = trees[decoding.distinct(trees)]
        centre = torch.stack([trees.row, trees.col], 1) * factor
        size = torch.stack([trees.attributes["height"], trees.attributes["width"]], 1) * factor
        canopy = canopy_log_odds(maps).sigmoid()[None]
        canopy = functional.interpolate(canopy, scale_factor=2 * factor, mode="bilinear")[0, 0]
        background = canopy[: image.shape[1], : image.shape[2]] < _SURE_GROUND
        crowns = Crowns(centre, size, torch.ones(len(centre), dtype=torch.bool))
        sheets.append(Sheet(image, PIXEL_M, crowns, background))
    return sheets
