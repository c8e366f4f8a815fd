"""The inputs of ``green``, and its passes over the image: survey, samples, and the map."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from treegpu import green
from treegpu.config.commands import Green
from treegpu.green.adjacency import Edges
from treegpu.green.mapping import built_up, layers_of, scale_gain, segments_of
from treegpu.green.scene import Survey
from treegpu.io.areas import Mask
from treegpu.io.grid import Grid, Window
from treegpu.io.raster import Raster
from treegpu.io.samples import Samples
from treegpu.jobs.fine_grid import open_pan
from treegpu.jobs.imagery import open_image
from treegpu.jobs.sources import check_pan
from treegpu.report import overview, pictures
from treegpu.tiling.seams import pieces
from treegpu.tiling.store import Arrays, on_device, on_host, prefixed
from treegpu.tiling.windows import Needs, Tile

_MASKS = ("mask", "buildings", "roads")


@dataclass(frozen=True)
class Scene:
    """An image on the grid of its pan band, if it has one, with the masks by key."""

    raster: Raster
    pan: Raster | None
    masks: dict[str, Mask]

    @classmethod
    def open(cls, config: Green) -> "Scene":
        assert config.image is not None
        raster, pan = open_image(config.image, config), None
        if config.pan is not None:
            pan = open_pan(config.pan, raster)
            check_pan(raster, pan)
        grid, masks = (pan or raster).grid, {}
        for key in _MASKS:
            path, width = getattr(config, key), config.road_width_m if key == "roads" else None
            if path and (mask := Mask.open(path, key, raster.path.stem, grid, width)):
                masks[key] = mask
        return cls(raster, pan, masks)

    @property
    def grid(self) -> Grid:
        return (self.pan or self.raster).grid

    def needs(self, rules: green.Rules) -> Needs:
        """Segments grow about as wide as their scale, and the halo holds two of them."""
        scale = max(own.scale for own in rules.levels) * scale_gain(rules, self.grid.pixel_size_m)
        return Needs(min(max(math.ceil(2 * scale), 48), 256), 500)

    def read(self, window: Window) -> Arrays:
        grid = self.grid.window(window)
        data = {key: mask.on(grid) for key, mask in self.masks.items()}
        if self.pan:
            found = {
                "image": self.raster.read_on(grid, "bilinear"),
                "pan": self.pan.read(window)[0],
            }
        else:
            found = {"image": self.raster.read(window)}
        if "mask" in data:
            found["image"][:, data.pop("mask")] = np.nan
        return {**data, **found}

    def layers(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        return layers_of(tensors["image"], self.raster.roles, tensors.get("pan"))

    def colours(self, data: Arrays) -> np.ndarray:
        """Three bands for a report."""
        bands = data["image"][pictures.display_bands(self.raster.roles)]
        if "pan" not in data:
            return bands
        return bands * (data["pan"] / np.maximum(data["image"].mean(0), 1e-20))


@dataclass(frozen=True)
class Surveying:
    scene: Scene

    def read(self, tile: Tile) -> Arrays:
        return self.scene.read(tile.core)

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        return on_host(vars(Survey.of(self.scene.layers(on_device(data, device)))))


@dataclass(frozen=True)
class Sampling:
    """A tile's segments, and how many pixels of each class of samples they hold in its core."""

    scene: Scene
    rules: green.Rules
    survey: Survey
    samples: Samples

    def read(self, tile: Tile) -> Arrays:
        labels = np.zeros(tile.padded.shape, np.uint8)
        labels[tile.inner] = self.samples.on(self.scene.grid.window(tile.core))
        return {**self.scene.read(tile.padded), "samples": labels}

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        own = on_device(data, device)
        layers = self.scene.layers(own)
        built = built_up(own.get("buildings"), own.get("roads"), layers["pan"])
        ids, found = segments_of(
            layers, self.scene.grid.pixel_size_m, self.rules, self.survey, built, tile.padded[:2]
        )
        counts = green.sample_counts(ids, own["samples"], len(self.samples.names))
        return on_host(
            {"counts": counts, "perimeter": found.perimeter}
            | {f"edges.{name}": values for name, values in vars(found.edges).items()}
            | {f"features.{name}": values for name, values in found.features.items()}
        )


def sampled(result: Arrays, device: torch.device) -> tuple[green.Segments, Tensor]:
    """The segments and the counts in a result of :class:`Sampling`."""
    features, edges = (
        on_device(prefixed(result, kind), device) for kind in ("features.", "edges.")
    )
    own = on_device({name: result[name] for name in ("perimeter", "counts")}, device)
    return green.Segments(features, Edges(**edges), own["perimeter"]), own["counts"]


@dataclass(frozen=True)
class Mapping:
    """A core's classes, and the pieces of its segments.

    The pieces' values are the ``columns``, then a mark for each leaf, then one for each class.
    """

    scene: Scene
    rules: green.Rules
    survey: Survey

    def read(self, tile: Tile) -> Arrays:
        return self.scene.read(tile.padded)

    def compute(self, tile: Tile, data: Arrays, device: torch.device) -> Arrays:
        own, grid = on_device(data, device), self.scene.grid
        found = green.map_green(
            own.pop("image"),
            grid.pixel_size_m,
            bands=self.scene.raster.roles,
            rules=self.rules,
            survey=self.survey,
            origin=tile.padded[:2],
            **own,
        )
        columns = found.columns()
        marks = [
            torch.arange(first, first + count, device=device)[:, None] == labels
            for first, count, labels in (
                (0, len(self.rules.leaves), found.classified.leaf),
                (1, len(green.CLASSES), found.codes),
            )
        ]
        values = torch.cat([torch.stack(list(columns.values())), *marks]).cpu().numpy()
        ids = tile.ringed(found.ids.int().cpu().numpy())
        cut = pieces(ids, tile.core, grid.shape, 4, values=values)
        colours = self.scene.colours({k: v[..., *tile.inner] for k, v in data.items()})
        return {
            "classes": found.labels[tile.inner].cpu().numpy(),
            "columns": np.array(list(columns)),
            "overview": overview.thinned(colours, tile.core, grid.shape),
            **{f"piece.{name}": part for name, part in cut.items()},
        }
