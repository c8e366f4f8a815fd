"""The detectors beside scikit-image and OpenCV, on a 2048² mosaic."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cv2
import numpy as np
import torch
from skimage import feature, morphology

from benchmarks import naip
from benchmarks.measure import Race, race, timed
from treegpu import detect
from treegpu.detect.examples import Labels
from treegpu.detect.methods.blobs.candidates import blob_candidates
from treegpu.detect.methods.maxima import maxima_candidates
from treegpu.detect.methods.templates import search as template_search
from treegpu.detect.methods.templates.detector import TemplateDetector
from treegpu.detect.trees import suppress_neighbours
from treegpu.ops.correlation import best_match

PIXEL_M = (naip.PIXEL_M, naip.PIXEL_M)


def in_halves(work: Callable[[np.ndarray], object], image: np.ndarray) -> list[object]:
    """Give a single-threaded peer both cores."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, np.array_split(image, 2)))


def blobs(image: torch.Tensor, ndvi: torch.Tensor) -> Iterator[Race]:
    def ours() -> detect.Trees:
        trees = blob_candidates(ndvi, PIXEL_M, (3, 15), detect.BlobSettings(scales=12), 0.2)
        return trees[suppress_neighbours(trees, PIXEL_M, 0, 0.8)]

    def theirs(part: np.ndarray) -> np.ndarray:
        return feature.blob_doh(part, 1.77, 8.84, 12, threshold=0.0025, log_scale=True)

    values, settings = ndvi[0].double().cpu().numpy(), naip.TOWN
    peers = {"`blob_doh`": timed(lambda: in_halves(theirs, values), 0)[2]}
    with mock.patch("skimage.feature.blob._prune_blobs", lambda found, *_, **__: found):
        peers["`blob_doh` without its pruning"] = timed(lambda: in_halves(theirs, values), 2)[2]
    works = {
        "Blobs, 12 scales, with fits and pruning": ours,
        "Town network, one view, with sizes": lambda: detect.find_trees(
            image, PIXEL_M, bands=naip.BANDS, settings=settings
        ),
    }
    for name, work in works.items():
        own = race(name, "", 0, work)
        yield from (own._replace(peer=peer, theirs=seconds) for peer, seconds in peers.items())


def templates(ndvi: torch.Tensor, library: list[torch.Tensor]) -> Iterator[Race]:
    image = ndvi[0].cpu().numpy()
    groups = [
        torch.stack([t for t in library if len(t) == side]) for side in {len(t) for t in library}
    ]

    def best_of(own: list[torch.Tensor]) -> np.ndarray:
        best = np.full_like(image, -1)
        for template in own:
            scores = cv2.matchTemplate(image, template.numpy(), cv2.TM_CCOEFF_NORMED)
            inner = best[(slice(len(template) // 2, -(len(template) // 2)),) * 2]
            np.maximum(inner, scores, out=inner)
        return best

    def theirs() -> np.ndarray:
        with ThreadPoolExecutor(2) as pool:
            return np.maximum(*pool.map(best_of, (library[::2], library[1::2])))

    work = f"Best of {len(library)} templates of 9 to 21 px"
    yield race(
        work, "OpenCV `matchTemplate`", timed(theirs, 2)[2], lambda: best_match(ndvi, groups)
    )


def maxima(ndvi: torch.Tensor) -> Iterator[Race]:
    def theirs(part: np.ndarray) -> np.ndarray:
        disk = morphology.disk(2)
        part = morphology.closing(morphology.opening(part, disk), disk)
        part = morphology.closing(
            morphology.reconstruction(morphology.erosion(part, disk), part), disk
        )
        part = morphology.reconstruction(morphology.dilation(part, disk), part, "erosion")
        return morphology.local_maxima(part)

    settings = detect.MaximaSettings(window="blocks", window_m=3.6, disk_m=3, sigma_m=0)
    image = ndvi[0].cpu().numpy()
    peer = timed(lambda: in_halves(theirs, image), 1)[2]
    yield race(
        "Morphology chain and maxima",
        "scikit-image",
        peer,
        lambda: maxima_candidates(ndvi, PIXEL_M, (3, 15), settings),
    )


def races(device: torch.device) -> Iterator[Race]:
    image = torch.from_numpy(naip.mosaic()).to(device)
    ndvi = detect.feature(image, "ndvi", naip.BANDS)[None]
    labels = Labels(naip.examples("train")[::19][:20], 6)
    options = detect.TemplateSettings(source="empirical", sets=400)
    model = detect.Model(detect.DetectSettings(method="templates", templates=options))
    detectors = [
        TemplateDetector(part.images.to(device), part.pixel_m, naip.BANDS, model)
        for part in labels.parts
    ]
    sets = template_search.template_sets(detectors, labels, None, 0)[:100]
    maps = template_search.score_maps(detectors, sets)
    yield from blobs(image, ndvi)
    yield from templates(ndvi, [own.values for own in maps])
    yield from maxima(ndvi)

    def search() -> list[object]:
        scores = template_search.score_maps(detectors, sets)
        return [own.best() for own in template_search.set_curves(detectors, labels, sets, scores)]

    once = timed(lambda: template_search.score_maps(detectors, sets), 2)[2]
    yield race("Search of 100 template sets on 20 tiles", "Its own score maps, once", once, search)
