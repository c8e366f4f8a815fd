"""Reading trees from any format, and sharing them out among images."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from treegpu.accuracy import Objects
from treegpu.errors import InputError, warn
from treegpu.io import labels
from treegpu.io.classmap import is_tree
from treegpu.io.files import existing, plain, read_json, read_text
from treegpu.io.grid import Grid, mover, reprojector
from treegpu.io.images import by_stem, files_in
from treegpu.io.samples import mixed_classes
from treegpu.io.trees import stored_images
from treegpu.io.vector import VECTOR_SUFFIXES, read_features

TABLE_SUFFIXES = {".csv", ".tsv"}
SUFFIXES = {*VECTOR_SUFFIXES, *TABLE_SUFFIXES, ".txt"}
NONE = Objects.of([])


def read_objects(path: str | Path, key: str, images: Mapping[str, Grid]) -> dict[str, Objects]:
    """Each image's trees, in its own map coordinates.

    A folder's files pair with the images by stem. A single file's trees go by the image that they
    name, or else by where they lie.
    """
    path = trees_file(existing(path, key))
    if path.is_dir():
        paths = [own for own in files_in(path, SUFFIXES) if own.stem in images]
        if not paths:
            raise InputError(
                f"{key}={path} has no file named like an image, such as "
                f"{next(iter(images))}; check the folder."
            )
        parts = [
            read_file(file, key, {name: images[name]})
            for name, file in by_stem(paths, f"{key}={path}").items()
        ]
        found = {name: own for part in parts for name, own in part.items()}
    else:
        found = read_file(path, key, images)
    total = sum(map(len, found.values()))
    found = {
        name: own[shapely.intersects_xy(images[name].footprint, *own.centres.T)]
        for name, own in found.items()
    }
    if not found or (total and not sum(map(len, found.values()))):
        raise InputError(
            f"{key}={path} does not overlap the images, or names others; check that both cover the "
            "same place in the right CRS. In a table, name pixels row and col."
        )
    return {name: found.get(name, NONE) for name in images}


def trees_file(path: Path) -> Path:
    """The trees of a run's folder, or else the path itself."""
    return (
        path / "trees.gpkg"
        if (path / "summary.json").exists() and (path / "trees.gpkg").exists()
        else path
    )


def in_pixels(path: Path, key: str) -> bool:
    """Whether a file is YOLO or COCO, which mean nothing without their images."""
    if path.suffix.lower() == ".json":
        document = read_json(path, key)
        return isinstance(document, dict) and "annotations" in document
    if path.suffix.lower() == ".txt":
        return not any(map(str.isalpha, read_text(path, key, lenient=True).replace("e", "")))
    return False


def read_file(path: Path, key: str, images: Mapping[str, Grid]) -> dict[str, Objects]:
    """One file's trees for each image that it may concern, whether they lie on it or not."""
    first, suffix = next(iter(images)), path.suffix.lower()
    if in_pixels(path, key):
        if suffix == ".json":
            return labels.read_coco(read_json(path, key), f"{key}={path}", images)
        name = first if len(images) == 1 else path.stem
        return {name: labels.read_yolo(path, key, images[name])} if name in images else {}

    table = labels.read_tree_table(path, key) if suffix in (*TABLE_SUFFIXES, ".txt") else None
    if table is not None:
        size, named = table.find(*labels.DIAMETER_COLUMNS), table.find(*labels.IMAGE_COLUMNS)
        diameter, mentions = size and table.numbers(size), named and table.columns[named]
    else:
        everything, diameter, mentions = _vector_objects(path, key, images[first])
    owners = np.array([labels.image_name(str(text), images) for text in mentions or ()])
    # A georeferenced tree belongs wherever it lies, even if it was labelled on another image.
    by_name = len(owners) and (
        np.isin(owners, list(images)).any() or not images[first].georeferenced
    )
    if not by_name and len(images) > 1 and not images[first].georeferenced and not len(owners):
        raise InputError(f"{key}={path} does not say which image a tree is in; add a column image.")

    found = {}
    for name, grid in images.items():
        if table is not None:
            rows = np.flatnonzero(owners == name) if by_name else np.arange(len(table.lines))
            own = labels.table_objects(table.rows(rows), grid)
        else:
            rows = np.flatnonzero(owners == name) if by_name else np.arange(len(everything))
            own = everything[rows]
            if grid.crs != images[first].crs:
                own = own.moved(reprojector(images[first].crs, grid.crs))
        if by_name and not len(rows):
            continue
        if diameter is not None and len(own):
            own = _as_circles(own, np.asarray(diameter)[rows], grid)
        found[name] = own[np.isfinite(own.centres).all(1)]
    return found


def _vector_objects(path: Path, key: str, grid: Grid) -> tuple[Objects, Any, list[Any] | None]:
    """A vector file's trees, their diameters if they are points, and the images that they name."""
    ours = stored_images(path) is not None
    features = read_features(path, key, grid, parts=False, layer="crowns" if ours else "trees")
    classes = mixed_classes(features)
    if classes is not None and any(map(is_tree, classes)):
        others = sorted({name for name in classes if not is_tree(name)})
        features = features[~np.isin(classes, others)]
        if others:
            warn(f"{key}={path} has classes other than trees, left out: {', '.join(others)}.")
    several = features.geom_type == "MultiPoint"
    features = features if not several.any() else features.explode(ignore_index=True)
    columns = {plain(name): features[name] for name in features.columns}

    def numbers(names: tuple[str, ...]) -> Any:
        own = next((columns[name] for name in names if name in columns), None)
        return None if own is None else gpd.pd.to_numeric(own, errors="coerce").to_numpy(float)

    tops = (
        shapely.get_coordinates(read_features(path, key, grid, layer="trees").geometry)
        if ours
        else None
    )
    objects = Objects.of(
        features.geometry.to_numpy(),
        numbers(labels.SCORE_COLUMNS),
        tops if tops is not None and len(tops) == len(features) else None,
    )
    mentions = next(
        (columns[name].tolist() for name in labels.IMAGE_COLUMNS if name in columns), None
    )
    return objects, numbers(labels.DIAMETER_COLUMNS), mentions


def _as_circles(objects: Objects, diameter_m: Any, grid: Grid) -> Objects:
    """Give the points whose diameter is known a round outline."""
    sized = (shapely.get_dimensions(objects.shapes) == 0) & (diameter_m > 0) & (diameter_m < 999)
    to_metres, shapes = grid.to_metres, objects.shapes.copy()
    round_ = shapely.buffer(
        shapely.transform(shapes[sized], mover(to_metres)), diameter_m[sized] / 2, quad_segs=16
    )
    shapes[sized] = shapely.transform(round_, mover(~to_metres))
    return replace(objects, shapes=shapes)
