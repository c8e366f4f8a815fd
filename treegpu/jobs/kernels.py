"""A small run of each kernel and method, on any device and in either floating type."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from treegpu import detect, green, srm, synthetic, water
from treegpu.detect.methods.blobs.scalespace import hessian_pyramid
from treegpu.detect.methods.learned.general.detector import network_of
from treegpu.detect.methods.learned.general.weights import predict_maps
from treegpu.detect.methods.learned.stages import Schedule
from treegpu.detect.methods.learned.town.crops import Crops, Sheet
from treegpu.detect.methods.learned.town.network import Network
from treegpu.detect.methods.learned.town.tops import heat_odds
from treegpu.detect.methods.learned.town.training import train
from treegpu.detect.methods.maxima import morphology_chain
from treegpu.detect.storage import built_in
from treegpu.ops.components import label_regions
from treegpu.ops.correlation import match_templates
from treegpu.ops.devices import full_precision
from treegpu.ops.distance import distance_to_background
from treegpu.ops.filters import gaussian_mean
from treegpu.ops.resampling import rescaled
from treegpu.settings.detectors import DETECTORS

BANDS = ("blue", "green", "red", "nir")
# Sums differ by rounding, which can also tip a choice between two classes or two merges.
_ROUNDING, _CHOICES = 1e-3, 0.03
# Training runs in bfloat16 where a device has it.
_NARROW = 0.1


@dataclass(frozen=True)
class Kernel:
    """``tolerance`` bounds the mean difference from a reference, as a share of its mean size."""

    name: str
    run: Callable[[], Tensor]
    tolerance: float = _ROUNDING

    def result(self) -> Tensor:
        with full_precision():
            return self.run().cpu().double()


def difference(found: Tensor, reference: Tensor) -> float:
    """As ``Kernel.tolerance`` measures it; infinite if the shapes or the gaps differ."""
    if found.shape != reference.shape or not torch.equal(found.isnan(), reference.isnan()):
        return float("inf")
    return float((found - reference).abs().nanmean() / reference.abs().nanmean())


def kernels(device: torch.device, dtype: torch.dtype) -> list[Kernel]:
    """Each one on a drawn scene."""
    scene = synthetic.draw_scene((32, 40), seed=1)
    statistics, network = srm.estimate_statistics(*scene.samples()), built_in("rgbn")
    coarse, pan = (
        torch.tensor(own, dtype=dtype, device=device) for own in (scene.image, scene.pan)
    )
    image = detect.sharpen(rescaled(coarse, (0.25, 0.25))[0], pan)
    ndvi, rgbn = detect.feature(image, "ndvi", BANDS), image[None, [2, 1, 0, 3]]
    trees = torch.tensor(scene.truth == 1, device=device)
    templates = [own.values[None] for own in detect.synthetic_templates((3, 9), 0.5)]
    air = water.Air(300, 1500, 87_000, 3, 10, 10)

    def solved(solver: str) -> Tensor:
        settings = srm.SrmSettings(solver=solver, t0=0.2, t_upd=0.7)  # type: ignore[arg-type]
        return srm.super_resolve(coarse, statistics, pan=pan, settings=settings).labels

    def found(method: str) -> Tensor:
        settings = detect.DetectSettings(method=method)
        own = detect.find_trees(image, 0.5, bands=BANDS, settings=settings, grow=True)
        return torch.stack([own.score.sum(), own.diameter_m.sum(), own.row.mean() + own.col.mean()])

    def heat() -> Tensor:
        assert isinstance(network.network, Network)
        return heat_odds(network.network, rgbn, network.bands or (), rgbn.mean((2, 3)), 1)

    def crown_maps() -> Tensor:
        return predict_maps(network_of(built_in("general")).module(device), rgbn[:, :3], 2)

    def trained() -> Tensor:
        assert isinstance(network.network, Network)
        places = torch.tensor(scene.trees[:, :2], dtype=torch.float32, device=device)
        crops = Crops(
            [Sheet(rgbn[0].float(), places, torch.ones_like(trees))], network.bands or (), 0
        )
        return torch.tensor(train(network.network.weights, crops, Schedule(2, 1e-3))[1])

    return [
        Kernel("Sharpening", lambda: image),
        Kernel("Gaussian filter", lambda: gaussian_mean(ndvi, (2, 3))),
        Kernel("Scale space", lambda: hessian_pyramid(ndvi[None], [2, 30])[1].response),
        Kernel("Correlation", lambda: match_templates(ndvi[None], templates)),
        Kernel("Morphology", lambda: morphology_chain(ndvi[None], 2)),
        Kernel("Components", lambda: label_regions(trees, 8)),
        Kernel("Distances", lambda: distance_to_background(trees, 9, (1, 1))),
        Kernel("Town network", heat),
        Kernel("General network", crown_maps),
        Kernel("Training", trained, _NARROW),
        *(Kernel(f"Detection by {name}", partial(found, name), _CHOICES) for name in DETECTORS),
        Kernel("Mean field", lambda: solved("fast"), _CHOICES),
        Kernel("Gibbs sampler", lambda: solved("gibbs"), _CHOICES),
        Kernel(
            "Crowns", lambda: srm.find_crowns(trees, 0.5, brightness=pan).area_m2.mean(), _CHOICES
        ),
        Kernel(
            "Segments and rules", lambda: green.map_green(image, 0.5, bands=BANDS).labels, _CHOICES
        ),
        Kernel(
            "SEBS",
            lambda: water.sebs(312 - 15 * ndvi, 450, air, water.Canopy(1, 0.5, 2)).sensible_w_m2,
        ),
        Kernel("Cokriging", lambda: water.downscale(coarse[3], pan, model=_MODEL).values),
    ]


_MODEL = water.Coregionalisation((water.Structure(6, 4, 30, (4.0, 1.0, 1.0)),))
