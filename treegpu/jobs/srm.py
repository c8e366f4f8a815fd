"""``treegpu srm``: super-resolved classes and crowns."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from treegpu import srm
from treegpu.config.commands import Srm
from treegpu.io.classmap import ClassMap, write_class_map
from treegpu.io.files import write_json
from treegpu.io.geotiff import write_values
from treegpu.io.trees import TreeWriter, outlines
from treegpu.jobs.run import Outcome, Run
from treegpu.jobs.srm_inputs import Inputs, read_inputs
from treegpu.report import pictures
from treegpu.report.feature_space import feature_space
from treegpu.report.page import Section
from treegpu.report.srm import srm_page
from treegpu.srm import storage
from treegpu.srm.annealing import expected_sweeps


def run(config: Srm, job: Run) -> Outcome:
    """Map one scene."""
    with job.stage("read"):
        inputs = read_inputs(config, job.device)
    scene = inputs.image, inputs.statistics
    problem: dict[str, Any] = {"pan": inputs.pan, "footprint": inputs.footprint}
    settings = config.srm
    if "auto" in (settings.lam, settings.lam_pan):
        with job.stage("tune"), job.progress("Choosing weights", "search") as tick:
            settings = srm.choose_weights(*scene, **problem, settings=settings, progress=tick)
    problem["settings"] = settings
    with job.stage("solve"), job.progress("Solving", "sweep", expected_sweeps(settings)) as tick:
        result = srm.super_resolve(*scene, **problem, seed=config.seed, progress=tick)
    with job.stage("probabilities"):
        probabilities = srm.posterior(result.labels, *scene, **problem)
        likeliest = inputs.footprint.spread(srm.maximum_likelihood(*scene))
    with job.stage("crowns"):
        crowns = _crowns(inputs, result.labels, probabilities, config.crowns)
    with job.stage("write"):
        names = inputs.statistics.names
        classes = ClassMap(result.labels.cpu().numpy(), names, inputs.fine)
        write_class_map(job.folder / "classes.tif", classes)
        write_json(job.folder / "statistics.json", storage.to_document(inputs.statistics))
        write_values(
            job.folder / "probabilities.tif", inputs.fine, probabilities.cpu().numpy(), names
        )
        area_m2 = _write_crowns(job, inputs, crowns)
    with job.stage("report"):
        summary = _summary(inputs, result, likeliest, area_m2)
        page = srm_page(
            name=inputs.raster.path.name,
            summary=summary,
            image=_picture(inputs, sharpened=False),
            sharpened=_picture(inputs, sharpened=True),
            likeliest=likeliest.cpu().numpy(),
            classes=classes,
            crown_ids=crowns.ids.cpu().numpy(),
            crown_area_m2=area_m2,
            trace=result.traces[0],
            probability=probabilities.gather(0, (result.labels[None].long() - 1).clamp(min=0))[0]
            .cpu()
            .numpy(),
            features=_features(inputs),
        )
    if settings != config.srm:
        chosen = "lam={lam:g} lam_pan={lam_pan:g}".format(**summary)
        page = replace(page, headlines=[*page.headlines, ("Chosen weights", chosen)])
    return Outcome(summary, page)


def _crowns(
    inputs: Inputs, labels: Tensor, probabilities: Tensor, settings: srm.CrownSettings
) -> srm.Crowns:
    trees = labels.new_tensor(inputs.tree_labels)
    brightness = inputs.footprint.spread(inputs.image.mean(0)) if inputs.pan is None else inputs.pan
    return srm.find_crowns(
        torch.isin(labels, trees),
        inputs.fine.pixel_size_m,
        settings=settings,
        brightness=brightness,
        probability=probabilities[trees.long() - 1].sum(0).nan_to_num_(),
        valid=labels > 0,
    )


def _write_crowns(job: Run, inputs: Inputs, crowns: srm.Crowns) -> np.ndarray:
    """Write ``trees.gpkg``, and return the areas, each true at its own latitude."""
    grid = inputs.fine
    ids, row, col = (values.cpu().numpy() for values in (crowns.ids, crowns.row, crowns.col))
    area_m2 = np.bincount(ids.ravel())[1:] * grid.pixel_area_m2(row, col)
    polygons = outlines(ids, grid)
    points = shapely.points(*grid.xy(row, col))
    # The centroid of a bent crown can lie outside it.
    astray = ~shapely.contains(polygons, points)
    points[astray] = shapely.point_on_surface(polygons[astray])
    columns = {
        "image": np.full(len(row), inputs.raster.path.stem),
        "score": crowns.score.clamp(0, 1).cpu().numpy(),
        "diameter_m": 2 * np.sqrt(area_m2 / np.pi),
        "area_m2": area_m2,
    }
    writer = TreeWriter(job.folder / "trees.gpkg", {inputs.raster.path.stem: grid})
    writer.add(points, polygons, columns)
    writer.flush()
    return area_m2


def _summary(
    inputs: Inputs, result: srm.SrmResult, likeliest: Tensor, crown_area_m2: np.ndarray
) -> dict[str, Any]:
    names, pixel_m2 = inputs.statistics.names, float(inputs.fine.pixel_area_m2())
    counts = result.labels.flatten().bincount(minlength=len(names) + 1)[1:].tolist()
    area_m2 = sum(counts) * pixel_m2
    distances = srm.separability(inputs.statistics)
    summary = {
        "trees": len(crown_area_m2),
        "area_m2": area_m2,
        "density_per_ha": len(crown_area_m2) / area_m2 * 1e4 if area_m2 else 0.0,
        "crown_area_m2": float(crown_area_m2.sum()),
        "scale": round(float(inputs.raster.grid.pixel_area_m2() / pixel_m2) ** 0.5, 4),
        "pixel_size_m": pixel_m2**0.5,
        "lam": result.settings[0].lam,
        "lam_pan": 0.0 if inputs.pan is None else result.settings[0].lam_pan,
        "energy": float(result.energy),
        "sweeps": len(result.traces[0].energy),
        "classes": [
            {
                "name": name,
                "tree": label in inputs.tree_labels,
                "area_m2": count * pixel_m2,
                "samples": inputs.samples[name].shape[1] if name in inputs.samples else None,
            }
            for label, (name, count) in enumerate(zip(names, counts, strict=True), 1)
        ],
        "separability": {
            "jeffries_matusita": distances.jeffries_matusita.tolist(),
            "transformed_divergence": distances.transformed_divergence.tolist(),
        },
    }
    if inputs.reference is not None:
        summary["accuracy"] = inputs.reference.score(result.labels).to_dict()
        summary["maximum_likelihood_accuracy"] = inputs.reference.score(likeliest).to_dict()
    return summary


def _features(inputs: Inputs) -> Section:
    pixels = inputs.image.flatten(1)
    sample = pixels[:, :: 1 + pixels.shape[1] // 200_000].cpu().numpy()
    samples = {name: values.numpy() for name, values in inputs.samples.items()}
    return feature_space(sample, inputs.raster.roles, inputs.statistics, samples)


def _picture(inputs: Inputs, *, sharpened: bool) -> np.ndarray:
    """The image in colour on the fine grid, with the pan band's detail if asked."""
    shown = inputs.image[pictures.display_bands(inputs.raster.roles)]
    fine = inputs.footprint.spread(shown, torch.nan).cpu().numpy()
    if sharpened and inputs.pan is not None:
        scale = (inputs.raster.grid.pixel_area_m2() / inputs.fine.pixel_area_m2()) ** 0.5
        return pictures.stretch(pictures.with_detail(fine, inputs.pan.cpu().numpy(), float(scale)))
    return pictures.stretch(fine)
