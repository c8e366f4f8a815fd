"""A model as a JSON document and safetensors, and the models that ship in that form."""

import hashlib
import json
import math
from dataclasses import asdict, fields, replace
from functools import cache
from importlib.resources import files
from typing import Any

import safetensors.torch
from torch import Tensor

from treegpu.accuracy.counts import CountError
from treegpu.detect.fitting.verifier import Verifier
from treegpu.detect.methods.learned.general.weights import GeneralNetwork
from treegpu.detect.methods.learned.town.channels import OPTICAL, VISIBLE
from treegpu.detect.methods.learned.town.network import Network
from treegpu.detect.methods.templates.matching import Template
from treegpu.detect.model import Model
from treegpu.errors import InputError
from treegpu.settings.detect import DetectSettings
from treegpu.settings.schema import build

# Format 2 added the general network, and the setting that chooses between the two.
FORMAT = 2
DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"
BUILT_IN = {"general": VISIBLE, "rgbn": OPTICAL, "rgb": VISIBLE}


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
        "network": network and _description(network),
        "count_error": model.count_error and asdict(model.count_error),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    return document, weights


def _description(network: GeneralNetwork | Network) -> dict[str, Any]:
    kind = "general" if isinstance(network, GeneralNetwork) else "town"
    numbers = {
        field.name: getattr(network, field.name)
        for field in fields(network)
        if field.name != "weights"
    }
    return {"kind": kind, **numbers}


def _network(description: dict[str, Any], tensors: dict[str, Tensor]) -> GeneralNetwork | Network:
    weights = {name.removeprefix("network."): values.float() for name, values in tensors.items()}
    finest_m, coarsest_m = map(float, description["pixel_range_m"])
    pixel_size_m = float(description["pixel_size_m"])
    if description.get("kind", "town") == "town":
        return Network(weights, pixel_size_m, (finest_m, coarsest_m))
    novelty_limit = float(description["novelty_limit"])
    return GeneralNetwork(weights, pixel_size_m, (finest_m, coarsest_m), novelty_limit)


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
        if document.get("format") == 1:
            settings = replace(settings, learned=replace(settings.learned, network="town"))
        if settings.method == "learned" and (tensors or document["network"]):
            network = _network(document["network"], tensors)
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
