"""The output folder, which receives a result whole or not at all."""

import json
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from treegpu.errors import InputError

SUMMARY = "summary.json"
_LOCK = ".treegpu.lock"
_STAGING = ".treegpu-partial"
_REPLACED = ".treegpu-replaced"


@contextmanager
def staged(out: Path, *, overwrite: bool, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """Yield a hidden folder in ``out``, whose files move into ``out`` if the block succeeds.

    With ``overwrite``, the files of an earlier result go, except for ``inputs``. The user's other
    files always stay. After a failure ``out`` is as it was.
    """
    if out.exists() and not out.is_dir():
        raise InputError(f"out={out} is a file; name a folder.")
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    lock, staging = FileLock(out / _LOCK, blocking=False), out / _STAGING
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(f"out={out} is in use by another run; wait, or choose another.") from error
    except OSError as error:
        raise InputError(
            f"out={out} cannot be written ({error.strerror}); choose another."
        ) from error
    try:
        _roll_back(out)
        if (out / SUMMARY).exists() and not overwrite:
            raise InputError(f"out={out} holds a result; add overwrite=true, or choose another.")
        staging.mkdir()
        yield staging
        _publish(out, overwrite, {path.resolve() for path in inputs})
    finally:
        _roll_back(out)
        with suppress(OSError):
            (out / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _publish(out: Path, overwrite: bool, inputs: set[Path]) -> None:
    staging, replaced = out / _STAGING, out / _REPLACED
    new = _files(staging)
    clashes = [name for name in new if (out / name).exists()]
    if clashes and not overwrite:
        raise InputError(f"out={out} holds {clashes[0]}; add overwrite=true, or choose another.")
    for name in clashes:
        if (out / name).is_dir():
            raise InputError(f"out={out} holds a folder named {name}; move it, or choose another.")
    stale = [name for name in _earlier(out) if (out / name).resolve() not in inputs]
    # The list of arrivals lets a later run undo these moves if this one is killed among them.
    replaced.mkdir()
    for name in sorted({*clashes, *stale}, key=lambda name: name != SUMMARY):
        _move(out / name, replaced / "files" / name)
    (replaced / "list").write_text(json.dumps(new), encoding="utf-8")
    (replaced / "list").rename(replaced / "arrivals")
    for name in sorted(new, key=lambda name: name == SUMMARY):
        _move(staging / name, out / name)
    shutil.rmtree(staging)
    shutil.rmtree(replaced)
    for folder in sorted({p for name in stale for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (out / folder).rmdir()


def _roll_back(out: Path) -> None:
    """Undo an unfinished publication, and clear away what was staged."""
    staging, replaced = out / _STAGING, out / _REPLACED
    if _files(staging):
        if (replaced / "arrivals").exists():
            for name in json.loads((replaced / "arrivals").read_text(encoding="utf-8")):
                (out / name).unlink(missing_ok=True)
            (replaced / "arrivals").unlink()
        for name in _files(replaced / "files"):
            _move(replaced / "files" / name, out / name)
    for folder in (replaced, staging):
        shutil.rmtree(folder, ignore_errors=True)


def _earlier(out: Path) -> list[str]:
    """The files that the result in ``out`` lists as its own."""
    try:
        listed = json.loads((out / SUMMARY).read_text(encoding="utf-8"))["files"]
        paths = {name: (out / name).resolve() for name in listed}
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [name for name, p in paths.items() if p.is_file() and p.is_relative_to(out.resolve())]


def _files(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def files_of(staging: Path) -> list[str]:
    """The names that a result's summary lists: all that was staged, and the summary itself."""
    return sorted({*_files(staging), SUMMARY})


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)
