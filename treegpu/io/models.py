"""A fitted detector as a folder of JSON and safetensors."""

import hashlib
import math
from dataclasses import asdict, fields
from pathlib import Path

import safetensors.torch

from treegpu.detect import DetectSettings, Model, Template
from treegpu.detect.verifier import Verifier
from treegpu.errors import InputError
from treegpu.io.files import check_format, existing, read_json, write_json
from treegpu.settings.schema import build

__all__ = ["read_model", "write_model"]

FORMAT = 1
DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"


def write_model(folder: str | Path, model: Model) -> None:
    """Write ``model.json`` and ``weights.safetensors`` into a folder."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {f"template.{k}": template.values for k, template in enumerate(model.templates)}
    if model.verifier:
        tensors |= {f"verifier.{name}": values for name, values in vars(model.verifier).items()}
    weights = safetensors.torch.save(
        {name: values.contiguous().clone() for name, values in tensors.items()}
    )
    (folder / WEIGHTS).write_bytes(weights)
    described = ("pixel_size_m", "diameter_m", "name")
    document = {
        "format": FORMAT,
        "settings": asdict(model.settings),
        "bands": model.bands,
        "templates": [{key: getattr(own, key) for key in described} for own in model.templates],
        "verifier": model.verifier is not None,
        "least_candidate": model.least_candidate,
        "size_law": model.size_law,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    write_json(folder / DESCRIPTION, document)


def read_model(folder: str | Path) -> Model:
    """Read the folder that :func:`write_model`, or ``treegpu fit``, wrote."""
    source, path = f"model={folder}", existing(folder, "model")
    path = path.parent if path.is_file() else path
    for name in (DESCRIPTION, WEIGHTS):
        if not (path / name).is_file():
            raise InputError(f"{source} has no {name}; give the folder that treegpu fit wrote.")
    document = read_json(path / DESCRIPTION, "model")
    check_format(document if isinstance(document, dict) else {}, FORMAT, source)
    weights = (path / WEIGHTS).read_bytes()
    if hashlib.sha256(weights).hexdigest() != document.get("weights_sha256"):
        raise InputError(f"{source} has damaged weights; copy the folder again, or fit anew.")
    tensors = safetensors.torch.load(weights)
    try:
        templates = tuple(
            Template(
                tensors[f"template.{k}"],
                float(own["pixel_size_m"]),
                own["diameter_m"] or math.nan,
                own["name"],
            )
            for k, own in enumerate(document["templates"])
        )
        verifier = None
        if document["verifier"]:
            verifier = Verifier(*(tensors[f"verifier.{own.name}"] for own in fields(Verifier)))
        gain, power = map(float, document["size_law"])
        bands = document["bands"] and tuple(map(str, document["bands"]))
        settings = build(DetectSettings, document["settings"])
        return Model(
            settings, bands, templates, verifier, float(document["least_candidate"]), (gain, power)
        )
    except InputError as error:
        raise InputError(f"in {source}, {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} has a damaged {DESCRIPTION} ({error}); fit anew.") from error
