"""A training's latest state, in one file that is replaced whole."""

from pathlib import Path

import safetensors.torch
from torch import Tensor


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path

    def load(self) -> dict[str, Tensor] | None:
        return safetensors.torch.load_file(self.path) if self.path.exists() else None

    def save(self, state: dict[str, Tensor]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        safetensors.torch.save_file(state, self.path.with_suffix(".part"))
        self.path.with_suffix(".part").replace(self.path)
