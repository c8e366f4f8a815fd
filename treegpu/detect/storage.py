"""A model as a JSON document and safetensors, and the models that ship in that form."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import cache
from importlib.resources import files
from typing import Any

import safetensors.torch

from treegpu.accuracy.counts import CountError
from treegpu.detect.learned.channels import OPTICAL, VISIBLE
from treegpu.detect.learned.network import Network
from treegpu.detect.model import Model
from treegpu.detect.templates import Template
from treegpu.detect.verifier import Verifier
from treegpu.errors import InputError
from treegpu.settings.detect import DetectSettings
from treegpu.settings.schema import build

FORMAT = 1
DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"
BUILT_IN = {"rgbn": OPTICAL, "rgb": VISIBLE}


def to_stored(model: Model) -> tuple[dict[str, Any], bytes]:
    """The contents of a model's two files. A network's weights are kept in float16."""
    tensors = {f"template.{k}": template.values for k, template in enumerate(model.templates)}
    if model.verifier:
        tensors |= {f"verifier.{name}": values for name, values in vars(model.verifier).items()}
    if network := model.network:
        tensors |= {f"network.{name}": values.half() for name, values in network.weights.items()}
    weights = safetensors.torch.save(
        {name: values.cpu().contiguous().clone() for name, values in tensors.items()}
    )
    described = ("pixel_size_m", "diameter_m", "name")
    document = {
        "format": FORMAT,
        "settings": asdict(model.settings),
        "bands": model.bands,
        "templates": [{key: getattr(own, key) for key in described} for own in model.templates],
        "verifier": model.verifier is not None,
        "least_candidate": model.least_candidate,
        "size_law": model.size_law,
        "network": network and {k: v for k, v in vars(network).items() if k != "weights"},
        "count_error": model.count_error and asdict(model.count_error),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    return document, weights


def from_stored(document: dict[str, Any], weights: bytes, source: str) -> Model:
    """The inverse of :func:`to_stored`; ``source`` names the model in errors."""
    if hashlib.sha256(weights).hexdigest() != document.get("weights_sha256"):
        raise InputError(f"{source} has damaged weights; copy the folder again, or fit anew.")
    try:
        tensors = safetensors.torch.load(weights)
        templates = tuple(
            Template(
                tensors[f"template.{k}"],
                float(own["pixel_size_m"]),
                own["diameter_m"] or math.nan,
                own["name"],
            )
            for k, own in enumerate(document["templates"])
        )
        verifier = network = error = None
        if document["verifier"]:
            verifier = Verifier(*(tensors[f"verifier.{own.name}"] for own in fields(Verifier)))
        settings = build(DetectSettings, document["settings"])
        if settings.method == "learned" and (tensors or document["network"]):
            finest, coarsest = map(float, document["network"]["pixel_range_m"])
            network = Network(
                {name.removeprefix("network."): own.float() for name, own in tensors.items()},
                float(document["network"]["pixel_size_m"]),
                (finest, coarsest),
            )
        if document.get("count_error"):
            error = CountError(**document["count_error"])
        gain, power = map(float, document["size_law"])
        bands = document["bands"] and tuple(map(str, document["bands"]))
        least = float(document["least_candidate"])
        return Model(settings, bands, templates, verifier, least, (gain, power), network, error)
    except InputError as error:
        raise InputError(f"in {source}, {error}") from error
    except (KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"{source} has a damaged {DESCRIPTION} ({error}); fit anew.") from error


@cache
def built_in(name: str) -> Model:
    """One of ``BUILT_IN``."""
    folder = files(__package__) / "weights" / name
    document = json.loads((folder / DESCRIPTION).read_bytes())
    return from_stored(document, (folder / WEIGHTS).read_bytes(), f"the built-in model {name}")


def adjusted(model: Model, **changes: Any) -> Model:
    """A fitted model under other settings. Those that change its counts end its intervals."""
    settings = replace(model.settings, **changes)
    keys = ("threshold", "min_distance_m", "tree_mask")
    same = all(getattr(settings, key) == getattr(model.settings, key) for key in keys)
    return replace(model, settings=settings, count_error=model.count_error if same else None)


def with_weights(model: Model, bands: Sequence[str]) -> Model:
    """The model itself, or for ``method=learned`` without a network, the built-in one."""
    if model.settings.method != "learned" or model.network:
        return model
    name = next((name for name, own in BUILT_IN.items() if set(own) <= set(bands)), None)
    if name is None:
        raise InputError(
            "the built-in weights need red, green and blue, and the image has "
            f"[{','.join(role or 'unnamed' for role in bands)}]; name the bands with bands=, or "
            "train on them with fit method=learned."
        )
    given = {key: value for key, value in vars(model.settings).items() if value is not None}
    return adjusted(built_in(name), **given)
