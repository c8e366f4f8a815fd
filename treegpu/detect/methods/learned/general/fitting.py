"""Fine-tuning the general network on a user's boxes, outlines or points."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from treegpu.detect.examples import Labels, Part
from treegpu.detect.features import band_positions
from treegpu.detect.fitting.calibration import trees_in
from treegpu.detect.fitting.options import FitOptions
from treegpu.detect.methods.learned.builtin import scaled
from treegpu.detect.methods.learned.general.crops import CropSampler, Sheet, SheetSet
from treegpu.detect.methods.learned.general.detector import GeneralDetector, network_of, scale_for
from treegpu.detect.methods.learned.general.network import CELL_PX, FINEST_PIXEL_M, cell_boxes
from treegpu.detect.methods.learned.general.targets import Crowns
from treegpu.detect.methods.learned.general.training import CrownTrainer
from treegpu.detect.methods.learned.general.weights import RGB, rounded
from treegpu.detect.methods.learned.stages import Schedule, train_in_stages
from treegpu.detect.methods.learned.validation import Validation
from treegpu.detect.model import Fit, Model
from treegpu.detect.storage import built_in
from treegpu.ops.devices import full_precision
from treegpu.ops.filters import sample
from treegpu.ops.neighbours import close_pairs
from treegpu.ops.resampling import rescaled
from treegpu.settings.detect import DetectSettings

BATCH_SIZE = 6
RATE = 0.003
# The default steps: so many for the root of the number of trees, within these limits.
STEPS_PER_ROOT_TREE, LEAST_STEPS, MOST_STEPS = 18, 120, 1500
_THRESHOLD_LEEWAY = 0.06
# A point's crown is at most this many times as wide as its nearest neighbour is far.
_WIDEST = 1.5


def fit_general(
    labels: Labels, bands: tuple[str, ...], given: DetectSettings, options: FitOptions
) -> Fit:
    """Train on most blocks of the labelled ground, and set the threshold on the others."""
    labels = labels.of_bands(band_positions(RGB, bands))
    settings = _filled_in(given, labels)
    general = built_in("general")
    start = scaled(general, (settings.learned.pixel_size_m or FINEST_PIXEL_M) / FINEST_PIXEL_M)
    start = replace(start, settings=settings, count_error=None)
    validation = Validation.of(labels, settings, options.seed)
    sheets = [
        sheet
        for part, taught in zip(labels.parts, validation.taught(), strict=True)
        for sheet in _sheets(part, taught, start)
    ]
    trees = [len(sheet.crowns.centre) for sheet in sheets]
    if not sum(trees):
        raise validation.too_few()
    before = validation.curve(start).best()["f"]

    # Treeless images teach too, but must not crowd out the few with labels.
    weights = [count or 0.2 * sum(trees) / trees.count(0) for count in trees]
    crops = SheetSet(sheets, 1, (0.8, 1.25), 0, sheet_weights=weights, around_crowns=0.8)
    network, device = network_of(start), labels.parts[0].images.device
    sampler = CropSampler([crops], BATCH_SIZE, settings.learned.augment, network.pixel_size_m)
    steps, rate = settings.learned.steps or LEAST_STEPS, settings.learned.rate or RATE
    trainer = CrownTrainer(network.module(device), sampler, device, average_steps=1)
    schedule = Schedule(steps, rate, options.seed, warm_up_steps=10)
    losses = train_in_stages(trainer, schedule, options.checkpoints, options.progress)

    tuned = {**network.weights, **rounded(trainer.network.folded_weights())}
    model = _familiar_with(replace(start, network=replace(network, weights=tuned)), labels)
    likely = general.settings.threshold or 0
    model, curve = validation.with_threshold(model, options.criterion, likely, _THRESHOLD_LEEWAY)
    count_error = validation.blocks.score(trees_in(labels, model), validation.held)[1]
    after = curve.best()["f"]
    validation.warn_if_worse(before, after)
    trials = [("learned.steps", "0", before), ("learned.steps", str(steps), after)]
    return Fit(
        replace(model, count_error=count_error), curve, after, trials, losses, validation.trees
    )


def _filled_in(given: DetectSettings, labels: Labels) -> DetectSettings:
    """The settings with a crown range, a pixel size, steps and a rate."""
    settings = replace(given, crown_diameter_m=given.crown_diameter_m or labels.crown_range(0.8))
    learned = settings.learned
    steps = np.clip(STEPS_PER_ROOT_TREE * math.sqrt(len(labels.truth)), LEAST_STEPS, MOST_STEPS)
    pixel_size_m = float(f"{FINEST_PIXEL_M * scale_for(settings.typical_m):.3g}")
    learned = replace(
        learned,
        steps=learned.steps or int(steps),
        rate=learned.rate or RATE,
        pixel_size_m=learned.pixel_size_m or pixel_size_m,
    )
    return replace(settings, learned=learned)


def _box_sizes(part: Part, model: Model) -> Tensor:
    """``(T, 2)`` in pixels. A point gets the box that the network sees there, if there is room."""
    truth = part.truth
    labelled = torch.stack([truth.attributes["height"], truth.attributes["width"]], 1)
    if labelled.isfinite().all():
        return labelled
    factors, working_m = GeneralDetector.working_grid(model, part.pixel_m)
    with full_precision():
        maps = GeneralDetector(rescaled(part.images, factors)[0], working_m, RGB, model).maps
    row, col = truth.row / factors[0] / CELL_PX, truth.col / factors[1] / CELL_PX
    area_px = sample(cell_boxes(maps)[1].prod(1), truth.image, row, col)
    seen_m = (area_px * math.prod(working_m)).sqrt()
    if model.settings.crown_diameter_m:
        seen_m = seen_m.clamp(*model.settings.diameters_m)
    y, x = truth.row * part.pixel_m[0], truth.col * part.pixel_m[1]
    first, second, distance = close_pairs(truth.image, y, x, float(seen_m.max()) / _WIDEST)
    for tree in (first, second):
        seen_m = seen_m.scatter_reduce(0, tree, (_WIDEST * distance).clamp(min=1), "amin")
    return torch.where(
        labelled.isfinite(), labelled, seen_m[:, None] / seen_m.new_tensor(part.pixel_m)
    )


def _sheets(part: Part, taught: Tensor, model: Model) -> list[Sheet]:
    """Each image of a part that has ground to learn from, on square pixels."""
    pixel_m = math.sqrt(math.prod(part.pixel_m))
    factors = pixel_m / part.pixel_m[0], pixel_m / part.pixel_m[1]
    factors = (1, 1) if abs(factors[0] - 1) < 0.01 else factors
    truth, zoom = part.truth, torch.tensor(factors)
    centre = torch.stack([truth.row, truth.col], 1).float().cpu() / zoom
    size = _box_sizes(part, model).float().cpu() / zoom
    crowns = Crowns(centre, size, torch.ones(len(centre), dtype=torch.bool))
    sheets = []
    for index, (image, background) in enumerate(zip(part.images, taught, strict=True)):
        if background.any():
            chosen = ((truth.image == index) & truth.at(taught)).cpu()
            image, background = (
                rescaled(plane.float().cpu(), factors)[0] for plane in (image, background)
            )
            sheets.append(Sheet(image, pixel_m, crowns[chosen], background))
    return sheets


def _familiar_with(model: Model, labels: Labels) -> Model:
    """The model, with the pixel sizes and the novelty of its labelled images taken as known."""
    distances = [value for _, value in GeneralDetector.novelties(model, labels.scene(RGB))]
    network = network_of(model)
    coarsest_m = max(network.pixel_range_m[1], *(1.5 * max(part.pixel_m) for part in labels.parts))
    network = replace(
        network,
        pixel_range_m=(network.pixel_range_m[0], coarsest_m),
        novelty_limit=max([network.novelty_limit, *(1.2 * value for value in distances)]),
    )
    return replace(model, network=network)
