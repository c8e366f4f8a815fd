"""``treegpu assess``: the accuracy of a class map, or of trees."""

import torch

from treegpu.config.commands import Assess
from treegpu.errors import InputError
from treegpu.io.classmap import read_class_map
from treegpu.io.files import existing
from treegpu.io.objects import SUFFIXES, in_pixels
from treegpu.io.samples import has_classes
from treegpu.io.tables import write_csv
from treegpu.io.vector import is_vector
from treegpu.jobs import assess_trees
from treegpu.jobs.reference import read_reference
from treegpu.jobs.run import Outcome, Run
from treegpu.report.accuracy import assess_page


def run(config: Assess, job: Run) -> Outcome:
    """Score a class map by pixel, or trees one by one."""
    assert config.result is not None
    assert config.reference is not None
    path = existing(config.result, "result")
    if path.is_dir() and (path / "classes.tif").exists() and _holds_classes(config):
        path /= "classes.tif"
    elif (path / "trees.gpkg").exists():
        path /= "trees.gpkg"
    if path.is_dir() or path.suffix.lower() in SUFFIXES:
        return assess_trees.run(config, path, job)
    if config.regions or config.canopy:
        raise InputError("regions and canopy apply to trees; for a class map, crop the reference.")
    with job.stage("read"):
        classes = read_class_map(path, "result")
        labels = torch.from_numpy(classes.labels).to(job.device)
        reference = read_reference(
            config.reference,
            classes.grid,
            classes.names,
            labels > 0,
            config.class_column,
            config.merge,
        )
    with job.stage("solve"):
        matrix = reference.score(labels)
    with job.stage("write"):
        rows = zip(matrix.names, matrix.counts.tolist(), strict=True)
        header = ["map \\ reference", *matrix.names]
        write_csv(job.folder / "error_matrix.csv", header, [[name, *row] for name, row in rows])
    with job.stage("report"):
        accuracy = matrix.to_dict()
        agreement = reference.agreement(labels).numpy()
        page = assess_page(path.name, accuracy, classes, reference.truth, agreement)
    return Outcome({"accuracy": accuracy}, page)


def _holds_classes(config: Assess) -> bool:
    """Whether the reference is a raster or has several classes, where a run has trees as well."""
    path = existing(config.reference or "", "reference")
    if not is_vector(path) or in_pixels(path, "reference"):
        return path.is_file() and path.suffix.lower() not in SUFFIXES
    return bool(config.class_column or config.merge) or has_classes(path, "reference")
