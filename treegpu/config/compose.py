"""Composing settings with Hydra: defaults, then a stored file, a preset and the overrides."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from treegpu.config.commands import Command
from treegpu.config.overrides import prepare
from treegpu.config.stored import read_config
from treegpu.errors import InputError, suggest
from treegpu.io.files import first_line
from treegpu.settings.schema import build, defaults, leaves

PRIMARY = "config"


def presets(kind: type[Command]) -> list[str]:
    """The names of the shipped presets that hold keys of this command."""
    known, folder = defaults(kind), files("treegpu.conf").joinpath("preset")
    entries = [own for own in folder.iterdir() if own.name.endswith(".yaml")]
    suited = (own for own in entries if set(yaml.safe_load(own.read_bytes())) <= set(known))
    return sorted(own.name.removesuffix(".yaml") for own in suited)


@contextmanager
def hydra_for(kind: type[Command], stored: str | None) -> Iterator[None]:
    """Set Hydra up for one command, and turn its errors in the block into one line each."""
    try:
        values = read_config(stored, kind) if stored else {}
        base = OmegaConf.merge(defaults(kind), {k: v for k, v in values.items() if k != "sweep"})
        ConfigStore.instance().store(name="settings", node=base)
        with initialize_config_module("treegpu.conf", version_base="1.3"):
            yield
    except OverrideParseException as error:
        raise InputError(
            f"{error.override} cannot be parsed; check its brackets and quotes."
        ) from error
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        remedy = suggest(name, error.options) if error.options else "check its name."
        raise InputError(f"{group}={name} does not exist; {remedy}") from error
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{first_line(error)}; see treegpu {kind.name} --help.") from error


def checked(kind: type[Command], composed: DictConfig) -> Command:
    """A composed config as its command's dataclass."""
    values: Any = OmegaConf.to_container(composed, resolve=True)
    for key, field in leaves(kind).items():
        if field.metadata["path"] and isinstance(values.get(key), str):
            # Unlike pathlib's, this leaves a name such as ~draft.tif alone.
            values[key] = os.path.expanduser(values[key])  # noqa: PTH111
    return build(kind, values)


def with_implied(kind: type[Command], words: Sequence[str], stored: str | None) -> list[str]:
    """The words, after those for the settings that their keys and a stored file's imply."""
    values = read_config(stored, kind) if stored else {}
    # A file that names the method is a run's, and lists every key whether it was given or not.
    if values.get("method"):
        return list(words)
    keys = [] if "method" in values else [key for key, value in values.items() if value is not None]
    keys += ["model"] * bool(values.get("model"))
    pairs = [word.lstrip("+").partition("=") for word in words]
    keys += [key for key, _, value in pairs if value != "null"]
    return [*(f"{key}={value}" for key, value in kind.implied(keys).items()), *words]


def compose_one(kind: type[Command], words: Sequence[str], stored: str | None = None) -> Command:
    """The settings of a single run."""
    if stored and "sweep" in read_config(stored, kind):
        raise InputError(f"--config={stored} describes a sweep; add -m or --batch.")
    if any(word.startswith("hydra/launcher") for word in words):
        raise InputError("a launcher runs the jobs of a sweep; add -m.")
    words = with_implied(kind, words, stored)
    with hydra_for(kind, stored):
        return checked(kind, compose(PRIMARY, prepare(kind, words, sweep=False)))
