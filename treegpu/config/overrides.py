"""Making what users type safe for Hydra's override grammar."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import get_origin

from treegpu.config.commands import Command
from treegpu.errors import InputError
from treegpu.settings.schema import leaves, options, unknown_key


def prepare(kind: type[Command], words: Sequence[str], *, sweep: bool) -> list[str]:
    """Check the keys of ``key=value`` words, and quote the values that are paths or names."""
    known = leaves(kind)
    prepared = []
    for word in words:
        head, equals, value = word.partition("=")
        key = head.lstrip("+")
        if not equals:
            raise InputError(
                f"{word} is not of the form key=value; see treegpu {kind.name} --help."
            )
        if key == "preset" or key.startswith(("hydra.", "hydra/")):
            prepared.append(word)
            continue
        if key not in known:
            raise unknown_key(key, kind)
        if not value:
            raise InputError(f"{key} has no value; write {key}=VALUE without spaces around =.")
        types = options(known[key].type)
        if value != "null" and value[0] not in "'\"":
            if known[key].metadata["path"]:
                paths = _split_paths(value) if sweep and key != "out" else [value]
                value = ",".join(map(quoted, paths))
            elif str in types:
                value = ",".join(map(quoted, value.split(",") if sweep else [value]))
            elif any(get_origin(option) in (tuple, dict) for option in types):
                parts = _split_outside_brackets(value) if sweep else [value]
                value = ",".join(quoted(p if p.startswith(("[", "{")) else f"[{p}]") for p in parts)
            elif "," in value and not sweep:
                raise InputError(
                    f"{word} has a comma; write decimals with a point, or add -m to sweep."
                )
        prepared.append(f"{key}={value}")
    return prepared


def literal(text: str) -> str:
    """Text in which OmegaConf will find no interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + "\\${", text)


def quoted(text: str) -> str:
    """Text as one value in Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + (m[2] and "\\'"), literal(text))
    return f"'{escaped}'"


def _split_outside_brackets(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _split_paths(text: str) -> list[str]:
    """Split at the commas that are not part of an existing path."""
    parts, paths = _split_outside_brackets(text), []
    while parts:
        lengths = range(len(parts), 0, -1)
        taken = next((n for n in lengths if _exists(",".join(parts[:n]))), 1)
        paths.append(",".join(parts[:taken]))
        del parts[:taken]
    return paths


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, RuntimeError):
        return False
