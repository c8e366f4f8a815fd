"""A sweep's jobs: listing them, and handing them to one of Hydra's launchers."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra import compose
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from treegpu.config.commands import Command
from treegpu.config.compose import PRIMARY, checked, hydra_for, with_implied
from treegpu.config.overrides import prepare, quoted
from treegpu.config.stored import read_config
from treegpu.errors import InputError

MAX_JOBS = 10_000
_LAUNCHERS = ("joblib", "submitit")
_OURS = ("hydra.sweep", "hydra/sweeper", "hydra.run", "hydra.mode", "hydra.job.chdir")


@dataclass(frozen=True)
class Job:
    """The swept keys' values, and the settings that they give or why they give none."""

    swept: dict[str, Any]
    config: Command | None
    error: str = ""


@dataclass(frozen=True)
class Sweep:
    """The jobs of one command line, in Hydra's order. ``config`` is the first valid job's."""

    kind: type[Command]
    overrides: list[str]
    stored: str | None
    jobs: list[Job]
    config: Command

    def launch(self, task: Callable[[DictConfig], object], scratch: Path) -> None:
        """Run ``task`` on each job's config. The launcher keeps its own files in ``scratch``."""
        overrides = [*self.overrides, f"hydra.sweep.dir={quoted(str(scratch.absolute()))}"]
        with hydra_for(self.kind, self.stored):
            hydra = GlobalHydra.instance().hydra
            assert hydra is not None
            hydra.multirun(PRIMARY, task, overrides, with_log_configuration=False)


def plan(kind: type[Command], words: Sequence[str], stored: str | None = None) -> Sweep:
    """List the combinations of the swept values, and check each."""
    words = with_implied(kind, words, stored)
    overrides = [*_stored_sweep(kind, stored, words), *prepare(kind, words, sweep=True)]
    with hydra_for(kind, stored):
        parser = OverridesParser.create()
        parsed = parser.parse_overrides(overrides)
        sizes = {}
        for override in parsed:
            key, text = override.key_or_group, override.input_line or ""
            _check_hydra_key(key, text)
            if override.is_sweep_override():
                if not override.is_discrete_sweep() or key == "overwrite":
                    raise InputError(
                        f"{text} cannot be swept; list values, or use range(a,b,step)."
                    )
                values = override.sweep_string_iterator()
                sizes[key] = sum(1 for _ in zip(range(MAX_JOBS + 1), values, strict=False))
        if not 0 < math.prod(sizes.values()) <= MAX_JOBS:
            raise InputError(f"a sweep needs 1 to {MAX_JOBS:,} jobs; change the swept values.")

        # Composing is slow, so it is done once for each preset and the values are then set.
        composed: dict[tuple[str, ...], Any] = {}
        jobs = []
        for own in BasicSweeper.split_arguments(parsed, None)[0]:
            groups = tuple(
                word for word in own if word.lstrip("+").startswith(("preset=", "hydra"))
            )
            if groups not in composed:
                composed[groups] = OmegaConf.to_container(compose(PRIMARY, list(groups)))
            values_of = {o.key_or_group: o.value() for o in parser.parse_overrides(own)}
            config = OmegaConf.create(composed[groups])
            for key, value in values_of.items():
                if not key.startswith(("preset", "hydra")):
                    OmegaConf.update(config, key, value, merge=False)
            swept = {key: values_of[key] for key in sizes}
            try:
                jobs.append(Job(swept, checked(kind, config)))
            except InputError as error:
                jobs.append(Job(swept, None, str(error)))
    valid = [job.config for job in jobs if job.config is not None]
    if not valid:
        raise InputError(jobs[0].error)
    return Sweep(kind, overrides, stored, jobs, valid[0])


def _stored_sweep(kind: type[Command], stored: str | None, words: Sequence[str]) -> list[str]:
    """The overrides that repeat a stored sweep, but for the keys that the user sets anew."""
    given = {word.partition("=")[0].lstrip("+") for word in words}
    swept = read_config(stored, kind).get("sweep", {}) if stored else {}
    texts = {
        key: ",".join(quoted(v) if isinstance(v, str) else json.dumps(v) for v in values)
        for key, values in swept.items()
        if key not in given
    }
    prepare(kind, [f"{key}=null" for key in texts], sweep=True)  # Checks the keys.
    return [f"{key}={text}" for key, text in texts.items()]


def _check_hydra_key(key: str, text: str) -> None:
    if key.startswith(_OURS):
        raise InputError(f"{key} is set by treegpu; name the sweep's folder with out.")
    for name in _LAUNCHERS:
        wanted = key == "hydra/launcher" and (
            name in text or (name == "submitit" and "slurm" in text)
        )
        if wanted and not (
            find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{name}_launcher")
        ):
            raise InputError(f"{text} needs an extra; run pip install hydra-{name}-launcher.")
