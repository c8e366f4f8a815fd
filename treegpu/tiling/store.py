"""Finished tiles on disk, from which an interrupted run goes on."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from treegpu import __version__
from treegpu.errors import warn

Arrays = dict[str, NDArray[Any]]

FORMAT = 1


def on_device(arrays: Arrays, device: torch.device) -> dict[str, torch.Tensor]:
    """Arrays as tensors."""
    return {name: torch.as_tensor(values, device=device) for name, values in arrays.items()}


def on_host(tensors: Mapping[str, torch.Tensor], prefix: str = "") -> Arrays:
    """Tensors as arrays, with their names after a prefix."""
    return {prefix + name: values.cpu().numpy() for name, values in tensors.items()}


def prefixed(arrays: Arrays, prefix: str) -> Arrays:
    """The entries whose names start so, by the rest of their names."""
    return {k.removeprefix(prefix): own for k, own in arrays.items() if k.startswith(prefix)}


def fingerprint(settings: object, inputs: Iterable[Path]) -> str:
    """A digest of all that a tile depends on. Files count by name, size and times of change."""
    stats = ((str(path.absolute()), path.stat()) for path in inputs)
    files = sorted((name, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for name, own in stats)
    text = json.dumps([FORMAT, __version__, settings, files], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Store:
    """The tiles of one fingerprint under ``root``. Those of any other are removed."""

    def __init__(self, root: Path, digest: str) -> None:
        self.root, self.folder = root, root / digest
        self.stale = [own for own in root.glob("*") if own != self.folder]

    def holds_tiles(self) -> bool:
        return any(self.root.glob("*/*.npz"))

    def has(self, name: str) -> bool:
        """Whether a tile is there and whole; a crash of the machine can leave one cut short."""
        return zipfile.is_zipfile(self.folder / f"{name}.npz")

    def load(self, name: str) -> Arrays:
        with np.load(self.folder / f"{name}.npz") as file:
            return dict(file)

    def save(self, name: str, arrays: Arrays) -> None:
        if self.stale:
            warn("inputs or settings differ from an interrupted run's, so its tiles are not used.")
            while self.stale:
                shutil.rmtree(self.stale.pop(), ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{name}.part").open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        (self.folder / f"{name}.part").replace(self.folder / f"{name}.npz")

    def clear(self, *, others: bool) -> None:
        """Remove this run's tiles, and with ``others`` any that an earlier run left."""
        keep = self.stale and not others
        shutil.rmtree(self.folder if keep else self.root, ignore_errors=True)
