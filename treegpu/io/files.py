"""What every reader and writer of files shares."""

import codecs
import json
import math
import unicodedata
from pathlib import Path
from typing import Any

from treegpu.errors import InputError


def existing(path: str | Path, key: str) -> Path:
    """The path given for ``key``, which must exist."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{key}={path} does not exist; check the path.")
    return path


def listed(path: str | Path) -> list[Path]:
    """The files of a value such as ``[red.tif,nir.tif]``; none for an ordinary path."""
    text = str(path)
    if not (text.startswith("[") and text.endswith("]")) or Path(text[:200]).exists():
        return []
    return [Path(own.strip().strip("'\"")).expanduser() for own in text[1:-1].split(",")]


def absolute(path: str) -> str:
    """A path, or a list of them, that means the same from any working directory."""
    files = [str(own.absolute()) for own in listed(path)]
    return f"[{','.join(files)}]" if files else str(Path(path).absolute())


def first_line(error: BaseException) -> str:
    """A library's error as one short phrase."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def read_text(path: str | Path, key: str, *, lenient: bool = False) -> str:
    """A text file in UTF-8, or in the encoding that its byte-order mark names.

    ``lenient`` suits files of numbers: it reads any other encoding as the Western code page.
    """
    try:
        data = existing(path, key).read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        if lenient:
            return data.decode("cp1252", "replace")
        raise InputError(f"{key}={path} is not UTF-8 text; save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"{key}={path} cannot be read ({error.strerror}); give a file.") from error


def read_json(path: str | Path, key: str) -> Any:
    """A JSON file's content."""
    try:
        return json.loads(read_text(path, key))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{key}={path} is not valid JSON at line {error.lineno}; correct it."
        ) from error


def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).lower()))


def check_format(document: Any, newest: int, source: str) -> None:
    """Refuse a stored document of an unknown format version."""
    version = document.get("format")
    if version not in range(1, newest + 1):
        raise InputError(
            f"{source} has format {json.dumps(version)}, and this treegpu reads up to format "
            f"{newest}; correct the file or upgrade treegpu."
        )


def write_json(path: Path, document: Any) -> None:
    """Write strict JSON, in which NaN becomes null."""
    text = json.dumps(_finite(document), indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
