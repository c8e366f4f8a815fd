"""Draw the README's picture: ``python docs/figures.py [FOLDER]``."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from treegpu import srm, synthetic
from treegpu.io.classmap import class_colours
from treegpu.report import pictures

scene = synthetic.draw_scene()
statistics = srm.estimate_statistics(*scene.samples())
labels = srm.super_resolve(scene.image, statistics, pan=scene.pan).labels
crowns = srm.find_crowns(labels == 1, scene.pixel_size_m, brightness=scene.pan)

window = np.s_[100:300, 100:300]
colour = scene.image[[2, 1, 0]].repeat(4, 1).repeat(4, 2)
sharp = pictures.stretch(pictures.with_detail(colour, scene.pan, 4))
panels = [
    pictures.stretch(colour)[window],
    pictures.coloured(labels.numpy(), class_colours(statistics.names))[window],
    pictures.outlined(sharp[window], crowns.ids.numpy()[window]),
]
sheet = Image.new("RGB", (1220, 400), "white")
for k, panel in enumerate(panels):
    method = Image.Resampling.NEAREST if k < 2 else Image.Resampling.LANCZOS
    sheet.paste(Image.fromarray(panel).resize((400, 400), method), (410 * k, 0))
sheet.save(Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parent, "demo.jpg"), quality=85)
