"""Choosing ``lam`` and ``lam_pan`` without a reference map, on simulated look-alikes of the scene.

A pilot map of part of the scene serves as a truth, with the scene's own shapes and sizes. Images
are simulated from it and from the class statistics, mapped under each candidate, and scored.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.accuracy import ErrorMatrix
from treegpu.errors import InputError
from treegpu.settings.srm import SrmSettings
from treegpu.srm.batch import Batch
from treegpu.srm.footprint import Footprint
from treegpu.srm.statistics import ClassStatistics

_LAMS = (0.15, 0.3, 0.45, 0.58, 0.7, 0.8, 0.87, 0.93, 0.97)
_LAM_PANS = (0.0, 0.03, 0.08, 0.18, 0.35, 0.6, 0.85)
_PILOT_LAM, _PILOT_LAM_PAN = 0.6, 0.2
_WINDOWS = 3
_WINDOW_SUB_PIXELS = 144
_WINDOW_PIXELS = 24


@dataclass(frozen=True, eq=False)
class _Window:
    image: Tensor
    pan: Tensor | None
    footprint: Footprint

    def solve(self, statistics: ClassStatistics, settings: Sequence[SrmSettings]) -> Tensor:
        return Batch(self.image, statistics, self.pan, settings, 0, self.footprint).solve()[0]


def choose_weights(
    image: Tensor,
    statistics: ClassStatistics,
    *,
    pan: Tensor | None = None,
    settings: SrmSettings | None = None,
    footprint: Footprint | None = None,
    progress: Callable[[], object] | None = None,
) -> SrmSettings:
    """Replace each ``auto`` in ``settings``, or by default both weights, by a number.

    The arguments are those of :func:`super_resolve`, for a single scene. The cost does not grow
    with the scene, and the choice involves no random draw.
    """
    settings = settings or SrmSettings(lam="auto", lam_pan="auto")
    batch = Batch(image, statistics, pan, settings, 0, footprint)
    if batch.batched:
        raise InputError("weights are chosen for one scene at a time; drop the batch axis.")
    if pan is None and settings.lam_pan == "auto":
        settings = replace(settings, lam_pan=0.0)
    if "auto" not in (settings.lam, settings.lam_pan):
        return settings
    # A weight that the user fixed may suit the scene badly, so the pilot does not take it over.
    pilot = SrmSettings(
        window=settings.window,
        elongation=settings.elongation,
        lam=_PILOT_LAM,
        lam_pan=_PILOT_LAM_PAN,
    )
    windows = _windows(batch)
    truths = [_tidied(window.solve(statistics, [pilot])[0]) for window in windows]
    scenes = [_simulated(w, truth, statistics) for w, truth in zip(windows, truths, strict=True)]

    def search(lams: Sequence[float], lam_pans: Sequence[float]) -> tuple[float, float]:
        candidates = [replace(pilot, lam=a, lam_pan=b) for a in lams for b in lam_pans]
        best = _best(candidates, scenes, truths, statistics) if scenes else pilot
        if progress:
            progress()
        return best.weights()

    lam = _PILOT_LAM if settings.lam == "auto" else settings.lam
    lam_pan = search([lam], _LAM_PANS)[1] if settings.lam_pan == "auto" else settings.lam_pan
    if settings.lam == "auto":
        lam = search(_LAMS, [lam_pan])[0]
    return replace(settings, lam=lam, lam_pan=lam_pan)


def _best(
    candidates: list[SrmSettings],
    scenes: list[_Window],
    truths: list[Tensor],
    statistics: ClassStatistics,
) -> SrmSettings:
    """The candidate whose maps agree best with the truths; in a tie, the middle one."""
    maps = [scene.solve(statistics, candidates) for scene in scenes]
    mapped = torch.cat([own.flatten(1) for own in maps], 1)
    truth = torch.cat([own.flatten() for own in truths])
    scores = [
        ErrorMatrix.of(mapped[k], truth, statistics.names).overall for k in range(len(mapped))
    ]
    tied = [c for c, score in zip(candidates, scores, strict=True) if not score < max(scores)]
    return tied[len(tied) // 2]


def _windows(batch: Batch) -> list[_Window]:
    """A few windows spread over the parts of the scene that are richest in data."""
    image, footprint = batch.image[0], batch.footprint
    rows, cols = footprint.image_shape
    scale = abs(footprint.to_pixels.determinant) ** -0.5
    side = max(_WINDOW_PIXELS, round(_WINDOW_SUB_PIXELS / scale))
    if rows * cols <= _WINDOWS * side**2:
        side = max(rows, cols)
    shape = min(side, rows), min(side, cols)
    filled = F.avg_pool2d(image.isfinite().all(0)[None].float(), shape, ceil_mode=True)[0]
    places = ((filled >= 0.8 * filled.max()) & (filled > 0)).nonzero().tolist()
    count = min(_WINDOWS, len(places))
    windows = []
    for k in range(count):
        row, col = places[math.floor((k + 0.35 + 0.15 * k) * len(places) / count)]
        top, left = min(row * side, rows - shape[0]), min(col * side, cols - shape[1])
        part, fine = footprint.crop(top, left, shape)
        pan = None if batch.pan is None else batch.pan[0][fine]
        windows.append(_Window(image[:, top : top + shape[0], left : left + shape[1]], pan, part))
    return windows


def _tidied(labels: Tensor) -> Tensor:
    """A 3 by 3 majority filter: specks in a pilot map are noise, and no shapes to imitate."""
    classes = torch.arange(1, int(labels.max()) + 1, device=labels.device)[:, None, None]
    members = (labels == classes).float()
    votes = F.avg_pool2d(members, 3, 1, 1) + 0.01 * members
    return ((votes.max(0).indices + 1) * (labels > 0)).to(torch.uint8)


def _simulated(window: _Window, truth: Tensor, statistics: ClassStatistics) -> _Window:
    """The images of ``truth``, with the scene's own standardised residuals moved elsewhere.

    Unlike fresh white noise, these vary as smoothly and have as many outliers as the real scene.
    """
    image, footprint = window.image, window.footprint
    rows, cols = footprint.image_shape
    classes = len(statistics.names)
    owner = footprint.spread(torch.arange(rows * cols, device=image.device).reshape(rows, cols))
    counts = (
        (owner * (classes + 1) + truth).flatten().bincount(minlength=rows * cols * (classes + 1))
    )
    counts = counts.reshape(rows, cols, -1)[..., 1:].double()
    # The small addend leaves pixels without sub-pixels a valid covariance.
    shares = F.normalize(counts + 1e-9, p=1, dim=-1)
    mean = shares @ statistics.mean.to(shares)
    root = torch.linalg.cholesky(torch.tensordot(shares, statistics.cov.to(shares), 1))
    gap = image.permute(1, 2, 0) - mean
    residual = torch.linalg.solve_triangular(root, gap[..., None], upper=False)
    moved = (root @ residual.roll((rows // 2, cols // 3), (0, 1)))[..., 0]
    simulated = (mean + moved + 0 * gap).permute(2, 0, 1).to(image.dtype)
    if window.pan is None:
        return replace(window, image=simulated)

    assert statistics.pan_mean is not None
    assert statistics.pan_var is not None
    index = (truth.long() - 1).clamp(min=0)
    level, spread = (v.to(image)[index] for v in (statistics.pan_mean, statistics.pan_var.sqrt()))
    across, down = (round(v) for v in _linear(footprint, cols // 3, rows // 2))
    residual = ((window.pan - level) / spread).masked_fill(truth == 0, torch.nan)
    return _Window(simulated, level + spread * residual.roll((down, across), (0, 1)), footprint)


def _linear(footprint: Footprint, cols: int, rows: int) -> tuple[float, float]:
    """A shift in pixels as one in sub-pixels."""
    back = ~footprint.to_pixels
    return back.a * cols + back.b * rows, back.d * cols + back.e * rows
