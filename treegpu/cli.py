"""The ``treegpu`` command. Heavy imports wait until the settings have been checked."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from treegpu import __version__
from treegpu.config.commands import COMMANDS, Command, Doctor, Srm
from treegpu.errors import InputError, TreegpuError, suggest
from treegpu.settings.fields import shown
from treegpu.settings.schema import leaves


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; settings are key=value, see {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, or 2 after one line on a mistake that the user can put right."""
    try:
        return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except TreegpuError as error:
        print("treegpu: error:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(
            "treegpu: interrupted; the same command goes on from any finished tiles.",
            file=sys.stderr,
        )
        return 130


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help", "help"):
        print(_overview())
        return 0
    if words[0] in ("-m", "--multirun") and len(words) > 1:
        words[:2] = words[1], words[0]
    if words[0] == "--version":
        print("treegpu", __version__)
        return 0
    if words[0] not in COMMANDS:
        raise InputError(f"{words[0]} is not a command; {suggest(words[0], COMMANDS)}")
    kind = COMMANDS[words[0]]
    parser = _Parser(prog=f"treegpu {kind.name}", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--config")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("--batch", action="store_true")
    given = parser.parse_intermixed_args(words[1:])
    if given.help:
        print(_help(kind))
        return 0

    if (given.multirun or given.batch) and kind is not Doctor:
        from treegpu.config.sweeps import plan

        sweep = plan(kind, given.overrides, given.config)

        from treegpu.jobs.sweep import run_sweep

        run_sweep(sweep, batch=given.batch)
    else:
        from treegpu.config.compose import compose_one

        config = compose_one(kind, given.overrides, given.config)
        if kind is Doctor:
            from treegpu.jobs.doctor import examine

            return 0 if examine(config.device) else 1

        from treegpu.jobs.run import execute

        execute(config)
    return 0


def _overview() -> str:
    commands = "\n".join(f"  {name:11}{kind.__doc__}" for name, kind in COMMANDS.items())
    return (
        "Individual trees from satellite and aerial images.\n\n"
        f"usage: treegpu COMMAND key=value ...\n\ncommands:\n{commands}\n\n"
        "Start with: treegpu demo\nA command's keys: treegpu COMMAND --help"
    )


def _help(kind: type[Command]) -> str:
    from treegpu.config.compose import presets

    common = list(leaves(Command))
    rows = [
        (f"{key}={shown(field.default)}", field.metadata["help"])
        for key, field in sorted(leaves(kind).items(), key=lambda i: (i[0] in common, "." in i[0]))
    ]
    if names := presets(kind):
        rows.append(("preset=null", ", ".join(names)))
    width = max(len(key) for key, _ in rows) + 2
    keys = "\n".join(f"  {key:{width}}{text}" for key, text in rows)
    return (
        f"{kind.__doc__}\n\nexample:\n  treegpu {kind.example}\n\nkeys, with defaults:\n{keys}\n\n"
        "options:\n  --config FILE   start from the settings in a config.yaml\n"
        "  -m, --multirun  sweep over comma-separated values, with a folder for each job"
        + "\n  --batch         the same sweep's table alone, solved as one batch"
        * (kind is Srm)
    )
