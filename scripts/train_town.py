"""Train the built-in town networks, which takes about an hour on two cores.

    .venv/bin/python scripts/train_town.py NAIP_TREES

NAIP_TREES holds the folders ``train`` and ``val``: tiles of red, green, blue and NIR, each with a
GeoJSON of its trees unless it has none. The weights learn from ``train`` alone; ``val`` sets the
threshold and the error of counts. A stopped run goes on from the files in ``--work``.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from checkpoint import Checkpoint
from treegpu.detect import DetectSettings, Example, LearnedSettings, Model
from treegpu.detect.examples import Labels
from treegpu.detect.fitting.blocks import Blocks
from treegpu.detect.methods.learned.stages import Schedule
from treegpu.detect.methods.learned.town.channels import channel_names, for_bands
from treegpu.detect.methods.learned.town.crops import Crops
from treegpu.detect.methods.learned.town.detector import TownDetector
from treegpu.detect.methods.learned.town.fitting import sheets_of, validated
from treegpu.detect.methods.learned.town.network import Network, random_weights
from treegpu.detect.methods.learned.town.training import train
from treegpu.detect.methods.learned.validation import Validation
from treegpu.detect.storage import BUILT_IN
from treegpu.io.models import write_model
from treegpu.io.objects import read_objects
from treegpu.io.raster import Raster
from treegpu.ops.arrays import as_float
from treegpu.ops.devices import choose_device

BANDS = BUILT_IN["rgbn"]
SETTINGS = DetectSettings(method="learned", learned=LearnedSettings(network="town"))
PIXEL_M, PIXEL_RANGE_M = 0.6, (0.3, 1.0)
# Each network's steps, rate, and share of crops without NIR. The second starts from the first.
PLAN = {"rgbn": (36_000, 3e-3, 0.2), "rgb": (8000, 1e-3, 0.0)}


def examples(folder: Path, device: str) -> list[Example]:
    found = []
    for path in sorted(folder.glob("*.tif")):
        raster, labels = Raster.open(path, "image", bands=BANDS), path.with_suffix(".geojson")
        trees = np.empty((0, 2))
        if labels.exists():
            centres = read_objects(labels, "labels", {path.stem: raster.grid})[path.stem].centres
            trees = np.column_stack(raster.grid.position(*centres.T))
        found.append(Example(as_float(raster.read()).to(choose_device(device)), PIXEL_M, trees))
    if not found:
        raise SystemExit(f"{folder} holds no tiles; give the folder that has train and val.")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="NAIP_TREES")
    parser.add_argument(
        "--out", type=Path, default=Path(__file__).parents[1] / "treegpu/detect/weights"
    )
    parser.add_argument("--work", type=Path, default=Path("results/training"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1, help="of the steps, for a trial")
    parser.add_argument("--device", default="auto")
    args = parser.parse_args()
    splits = [examples(args.data / split, args.device) for split in ("train", "val")]
    weights, known = random_weights(len(channel_names(BANDS)), args.seed), BANDS
    for number, (name, (steps, rate, without_nir)) in enumerate(PLAN.items()):
        bands = BUILT_IN[name]
        taught, checked = (
            Labels([replace(own, image=own.image[: len(bands)]) for own in split], None)
            for split in splits
        )
        settings = TownDetector.fill_defaults(SETTINGS, bands)
        sheets = sheets_of(taught, PIXEL_M, [part.labelled for part in taught.parts])
        schedule = Schedule(round(steps * args.share), rate, args.seed + number)
        with tqdm(desc=name, total=schedule.steps, mininterval=10) as bar:
            weights, _ = train(
                for_bands(weights, known, bands),
                Crops(sheets, bands, settings.learned.augment, without_nir),
                schedule,
                Checkpoint(args.work / f"{name}-{schedule.steps}-{args.seed}.safetensors"),
                lambda done, _: bar.update(done - bar.n),
            )
        network, known = Network.rounded(weights, PIXEL_M, PIXEL_RANGE_M), bands
        blocks = Blocks(checked, settings.typical_m)
        model = Model(settings, bands, network=network)
        model, curve = validated(model, Validation(blocks, np.ones(blocks.count, bool)))
        write_model(args.out / name, model)
        print(name, curve.at(model.settings.threshold or 0))


if __name__ == "__main__":
    main()
