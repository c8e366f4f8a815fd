"""Train the built-in general crown network, which takes about an hour and a half on two cores.

    .venv/bin/python scripts/train_general.py DATA

DATA holds ``crowns`` and ``naip-trees``, as docs/model-card.md describes them. Only their openly
licensed training sets are learnt from. A stopped run goes on from the files in ``--work``.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from checkpoint import Checkpoint
from crown_sets import calibration, drawn, labelled, self_labelled
from crown_sets.imagenet import pretrained_network
from treegpu.detect.methods.learned.general.crops import CropSampler, Sheet, SheetSet
from treegpu.detect.methods.learned.general.network import CrownNet
from treegpu.detect.methods.learned.general.training import CrownTrainer
from treegpu.detect.methods.learned.stages import Schedule, train_in_stages
from treegpu.io.models import write_model
from treegpu.ops.devices import choose_device

BATCH_SIZE = 12
DRAWN_SCENES = 1200
AVERAGE_STEPS = 200
# The first stage learns at a steady rate, and labels the unlabelled forest for the second.
FIRST_STEPS, SECOND_STEPS, RATE = 2600, 3800, 0.01
SELF_LABELLED_SHARE = 0.1
NOVELTY_BATCHES = 150


def by_crowns(sheets: Sequence[Sheet]) -> list[float]:
    """Weights that favour the sheets with many crowns, without leaving them all the crops."""
    return [math.sqrt(len(sheet.crowns.centre) + 3) for sheet in sheets]


def labelled_sets(data: Path, scenes: int, seed: int) -> dict[str, SheetSet]:
    """The labelled sets, and the scenes that are drawn from them."""
    crowns = data / "crowns"
    neon = labelled.read_set(crowns / "neon/train") + labelled.read_set(crowns / "neon/tiles")
    idtrees = labelled.read_idtrees(crowns / "idtrees")
    larch = labelled.read_set(crowns / "larch/train")
    palm_boxes = labelled.read_set(crowns / "palm/boxes")
    palm_points = labelled.read_set(crowns / "palm/points")
    towns = labelled.read_naip(data / "naip-trees/train")

    random = np.random.default_rng(seed)
    foliage = 3 * [drawn.crown_cuttings(neon), drawn.crown_cuttings(idtrees)]
    foliage += [drawn.crown_cuttings(larch[::5]), drawn.crown_cuttings(palm_boxes)]
    open_ground = list(filter(drawn.is_unshaded, drawn.ground_cuttings(random, neon, 180)))
    grounds = open_ground, drawn.ground_cuttings(random, towns, 110)
    drawings = [
        drawn.draw_scene(np.random.default_rng([seed, index]), foliage, *grounds)
        for index in tqdm(range(scenes), "Drawing", mininterval=10)
    ]
    return {
        "neon": SheetSet(neon, 0.32, sheet_weights=by_crowns(neon)),
        "idtrees": SheetSet(idtrees, 0.05, zoom=(0.8, 1.6)),
        "larch": SheetSet(larch, 0.13, zoom=(0.62, 1.5)),
        # These pixel sizes take every palm to be 7 m across, and mature ones reach 12 m.
        "palm boxes": SheetSet(
            palm_boxes, 0.08, (0.7, 2.0), least_visible=0.6, sheet_weights=by_crowns(palm_boxes)
        ),
        "palm points": SheetSet(palm_points, 0.04, least_visible=0.6),
        # Reduced, a town at 0.6 m looks like one of small houses at a finer pixel size.
        "towns": SheetSet(towns, 0.13, zoom=(0.55, 1.25), coarse_share=0.15),
        "drawn": SheetSet(drawings, 0.25, zoom=(0.75, 1.35), around_crowns=0.2),
    }


def trained(
    network: CrownNet,
    sets: dict[str, SheetSet],
    schedule: Schedule,
    checkpoint: Path,
    device: torch.device,
) -> CrownNet:
    """The running average of the network's weights at the schedule's end."""
    sampler = CropSampler(list(sets.values()), BATCH_SIZE)
    trainer = CrownTrainer(network, sampler, device, min(AVERAGE_STEPS, schedule.steps))
    with tqdm(desc=checkpoint.stem, total=schedule.steps, mininterval=30) as bar:
        train_in_stages(
            trainer, schedule, Checkpoint(checkpoint), lambda done, _: bar.update(done - bar.n)
        )
    return trainer.average


def validation_sets(data: Path) -> dict[str, list[Sheet]]:
    """Forests at their own pixel size and at a satellite's, and towns."""
    sets = {name: labelled.read_set(data / "crowns" / name) for name in ("neon/val", "larch/val")}
    for name, sheets in list(sets.items()):
        sets[f"{name} at 0.5 m"] = [calibration.reduced(sheet, 0.5) for sheet in sheets]
    return sets | {"naip-trees/val": labelled.read_naip(data / "naip-trees/val")}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    weights_folder = Path(__file__).parents[1] / "treegpu/detect/weights/general"
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--out", type=Path, default=weights_folder)
    parser.add_argument("--work", type=Path, default=Path("results/training"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1, help="of the work, for a trial")
    parser.add_argument("--device", default="auto")
    args = parser.parse_args()
    device = choose_device(args.device)
    # Some of ImageNet's weights are nearly 0, and their products would slow a CPU down.
    torch.set_flush_denormal(True)
    torch.manual_seed(args.seed)
    network = pretrained_network()

    def share_of(count: int) -> int:
        return math.ceil(count * args.share)

    def stage(name: str, network: CrownNet, schedule: Schedule) -> CrownNet:
        checkpoint = args.work / f"{name}-{schedule.steps}-{args.seed}.safetensors"
        return trained(network, sets, schedule, checkpoint, device)

    sets = labelled_sets(args.data, share_of(DRAWN_SCENES), args.seed)
    network = stage("first", network, Schedule(share_of(FIRST_STEPS), RATE, args.seed, cooling=0))
    forest = self_labelled.label_forest(args.data / "crowns/neon/unlabelled", network, device)
    sets["self-labelled"] = SheetSet(forest, SELF_LABELLED_SHARE, sheet_weights=by_crowns(forest))
    network = stage("second", network, Schedule(share_of(SECOND_STEPS), RATE, args.seed + 1))

    torch.manual_seed(args.seed)
    sampler = CropSampler(list(sets.values()), BATCH_SIZE)
    stored = calibration.stored_network(network, sampler, share_of(NOVELTY_BATCHES))
    write_model(args.out, calibration.calibrated_model(stored, validation_sets(args.data)))


if __name__ == "__main__":
    main()
