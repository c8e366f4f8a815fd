"""Finding the images, and the files that belong to each, that a file, folder or glob names."""

import glob
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from treegpu.errors import InputError
from treegpu.io.files import listed
from treegpu.io.raster import opened

RASTER_SUFFIXES = {".tif", ".tiff", ".jpg", ".jpeg", ".png", ".jp2", ".vrt", ".img", ".bmp"}


def by_stem(paths: Collection[Path], source: str) -> dict[str, Path]:
    """Visible files by their stems, which must differ."""
    found: dict[str, Path] = {}
    for path in sorted(paths):
        if (
            path.is_file()
            and not path.name.startswith(".")
            and found.setdefault(path.stem, path) != path
        ):
            raise InputError(
                f"{source} holds both {found[path.stem]} and {path}; rename or move one."
            )
    return found


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """A folder's own files of some kinds."""
    return [path for path in folder.iterdir() if path.suffix.lower() in suffixes]


def find_images(pattern: str, key: str = "image") -> dict[str, Path]:
    """The images by stem, in order of name."""
    if files := listed(pattern):
        return {files[0].stem: Path(pattern)}
    path = Path(pattern)
    if path.is_file():
        return {path.stem: path}
    if path.is_dir():
        paths = files_in(path, RASTER_SUFFIXES)
    else:
        matches = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
        paths = [match for match in matches if match.suffix.lower() in RASTER_SUFFIXES]
    if not paths:
        cause = "holds no images" if path.is_dir() else "does not exist, and matches no images"
        raise InputError(f"{key}={pattern} {cause}; check the path.")
    return by_stem(paths, f"{key}={pattern}")


def files_behind(path: Path) -> list[Path]:
    """Every file that an input may be read from: a folder's, a glob's, a VRT's, and sidecars."""
    if listed(path):
        files = [file for own in listed(path) for file in files_behind(own)]
    elif path.is_dir():
        files = list(path.iterdir())
    elif path.is_file():
        files = [path, *path.parent.glob(f"{glob.escape(path.stem)}.*")]
    else:
        files = [Path(own) for own in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    for file in [own for own in files if own.suffix.lower() == ".vrt"]:
        with suppress(InputError), opened(file, "image") as dataset:
            files += map(Path, dataset.files)
    return [file for file in files if file.is_file()]
