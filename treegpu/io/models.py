"""A fitted detector as a folder of JSON and safetensors."""

from pathlib import Path

from treegpu.detect import Model
from treegpu.detect.storage import DESCRIPTION, FORMAT, WEIGHTS, from_stored, to_stored
from treegpu.errors import InputError
from treegpu.io.files import check_format, existing, read_json, write_json

__all__ = ["read_model", "write_model"]


def write_model(folder: str | Path, model: Model) -> None:
    """Write ``model.json`` and ``weights.safetensors`` into a folder."""
    folder, (document, weights) = Path(folder), to_stored(model)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / WEIGHTS).write_bytes(weights)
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
    return from_stored(document, (path / WEIGHTS).read_bytes(), source)
