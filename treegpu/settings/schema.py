"""Plain dictionaries checked against, and turned into, the settings' dataclasses."""

import re
from collections.abc import Mapping
from dataclasses import Field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import yaml

from treegpu.errors import InputError, suggest

T = TypeVar("T")

_WORDS = {
    bool: "true or false", int: "a whole number", float: "a number", str: "text",
    tuple: "a list such as [a,b]", dict: "entries such as {name:VALUE}",
}  # fmt: skip


def leaves(kind: Any, prefix: str = "") -> dict[str, Field[Any]]:
    """Every setting of a dataclass and of those within it, by dotted key."""
    found: dict[str, Field[Any]] = {}
    for field in fields(kind):
        key = prefix + field.name
        found |= leaves(field.type, f"{key}.") if is_dataclass(field.type) else {key: field}
    return found


def defaults(kind: Any) -> dict[str, Any]:
    """A dataclass's defaults as nested dictionaries."""
    return {f.name: defaults(f.type) if is_dataclass(f.type) else f.default for f in fields(kind)}


def options(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or the one type."""
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def unknown_key(key: str, kind: Any) -> InputError:
    """The error for a key that ``kind`` lacks, which names the nearest one that it has."""
    known = list(leaves(kind))
    within = [name for name in known if name.startswith(f"{key}.")]
    if within:
        return InputError(f"{key} is a group of settings; set one of them, such as {within[0]}.")
    misplaced = [name for name in known if name.split(".")[-1] == key.split(".")[-1]]
    remedy = f"did you mean {misplaced[0]}?" if misplaced else suggest(key, [*known, "preset"])
    return InputError(f"{key} is not a setting of {getattr(kind, 'name', 'a model')}; {remedy}")


def build(kind: type[T], values: Mapping[str, Any]) -> T:
    """An instance of a command's dataclass; missing keys take their defaults."""

    def group(own: Any, given: Any, prefix: str) -> Any:
        if not isinstance(given, Mapping):
            raise unknown_key(prefix[:-1], kind)
        types = {field.name: field.type for field in fields(own)}
        arguments = {}
        for name, value in given.items():
            key = f"{prefix}{name}"
            if name not in types:
                raise unknown_key(key, kind)
            nested = is_dataclass(types[name])
            arguments[name] = (
                group(types[name], value, f"{key}.")
                if nested
                else _convert(key, value, types[name])
            )
        return own(**arguments)

    return group(kind, values, "")


def _convert(key: str, value: Any, annotation: Any) -> Any:
    wanted: list[str] = []
    for option in options(annotation):
        try:
            return _as(option, value)
        except (TypeError, yaml.YAMLError):
            if get_origin(option) is Literal:
                wanted += map(str, get_args(option))
            elif option is not NoneType:
                wanted.append(_WORDS[get_origin(option) or option])
    quoted_number = isinstance(value, str) and re.fullmatch(r"[-\d.]+", value)
    shown = "null" if value is None else f'"{value}"' if quoted_number else value
    raise InputError(f"{key}={shown} is not valid; give {' or '.join(wanted)}.")


def _as(option: Any, value: Any) -> Any:
    """``value`` as the type ``option``, or a TypeError."""
    origin, arguments = get_origin(option), get_args(option)
    if origin in (tuple, dict) and isinstance(value, str) and value.startswith(("[", "{")):
        value = yaml.load(re.sub(r":(?! )", ": ", value), yaml.BaseLoader)
    if (
        option is float
        and isinstance(value, str)
        and re.fullmatch(r"-?(\d+\.?\d*|\.\d+)(e-?\d+)?", value)
    ):
        value = float(value)  # Within brackets, everything arrives as text.
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if origin is Literal:
        if value in arguments:
            return arguments[arguments.index(value)]
    elif origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_as(arguments[0], item) for item in items)
    elif origin is dict:
        if isinstance(value, Mapping):
            return {str(name): _as(arguments[1], item) for name, item in value.items()}
    elif number and (option in (float, str) or (option is int and value % 1 == 0)):
        return option(value)
    elif type(value) is option and value != "":
        return value
    raise TypeError
