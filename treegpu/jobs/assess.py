"""``treegpu assess``: the accuracy of a class map."""

import torch

from treegpu.config.commands import Assess
from treegpu.io.classmap import read_class_map
from treegpu.io.files import existing
from treegpu.io.tables import write_csv
from treegpu.jobs.reference import read_reference
from treegpu.jobs.run import Outcome, Run
from treegpu.report.accuracy import assess_page


def run(config: Assess, job: Run) -> Outcome:
    """Score one map."""
    assert config.result is not None
    assert config.reference is not None
    with job.stage("read"):
        path = existing(config.result, "result")
        classes = read_class_map(path / "classes.tif" if path.is_dir() else path, "result")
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
