"""The file ``config.yaml``, from which a run can be repeated."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from treegpu.config.commands import Command
from treegpu.config.overrides import literal
from treegpu.errors import InputError
from treegpu.io.files import absolute, check_format, first_line, read_text
from treegpu.settings.schema import leaves

# In format 1, method=learned had only the town network, and blobs and circles were the defaults.
FORMAT = 2


def write_config(path: Path, config: Command, swept: dict[str, list[Any]] | None = None) -> None:
    """Write every setting, with absolute paths, and the values that a sweep gave to some."""
    values = asdict(config)
    swept = dict(swept or {})
    for key, field in leaves(type(config)).items():
        kept = (None, *field.metadata["names"])
        if field.metadata["path"] and key in swept:
            swept[key] = [
                v if v in kept else absolute(str(Path(v).expanduser())) for v in swept[key]
            ]
        if field.metadata["path"] and values[key] not in kept:
            values[key] = literal(absolute(values[key]))
    # Leave to replace a result is given for one run, and is not inherited by its repeats.
    del values["overwrite"]
    document = {"format": FORMAT, "command": config.name, **values}
    if swept:
        document["sweep"] = swept
    path.write_text(yaml.safe_dump(document, sort_keys=False, allow_unicode=True), encoding="utf-8")


def read_config(path: str, kind: type[Command]) -> dict[Any, Any]:
    """The settings in a stored or hand-written file, which may give only some."""
    try:
        values = OmegaConf.to_container(OmegaConf.create(read_text(path, "--config")))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}" if mark else first_line(error)
        raise InputError(f"--config={path} is not valid YAML ({cause}); correct it.") from error
    if not isinstance(values, dict):
        raise InputError(f"--config={path} holds no settings; write lines of key: value.")
    version = values.pop("format", FORMAT)
    check_format({"format": version}, FORMAT, f"--config={path}")
    swept = values.get("sweep", {})
    if not isinstance(swept, dict) or not all(isinstance(v, list) and v for v in swept.values()):
        raise InputError(f"sweep in --config={path} is malformed; give each key a list of values.")
    command = values.pop("command", kind.name)
    if command != kind.name:
        raise InputError(f"--config={path} belongs to {command}; run treegpu {command} with it.")
    return _from_format_1(values, kind) if version == 1 else values


def _from_format_1(values: dict[Any, Any], kind: type[Command]) -> dict[Any, Any]:
    """The settings, with the keys that keep their meaning of that time."""
    known = leaves(kind)
    if "learned.network" not in known:
        return values
    values = {
        "method": "blobs",
        **({"outlines": "circles"} if "outlines" in known else {}),
        **values,
    }
    methods = values["method"], *values.get("sweep", {}).get("method", ())
    learned = values.get("learned", {})
    if "learned" in methods and isinstance(learned, dict):
        values["learned"] = {"network": "town", "views": 1, **learned}
    return values
