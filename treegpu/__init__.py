"""Individual trees from satellite and aerial images, in batched torch.

The methods live in subpackages, such as :mod:`treegpu.srm`. This module stays free of heavy
imports so that the command starts quickly.
"""

import importlib
from types import ModuleType

from treegpu.errors import ConvergenceError, InputError, TreegpuError, TreegpuWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceError", "InputError", "TreegpuError", "TreegpuWarning", "__version__"]


def __getattr__(name: str) -> ModuleType:
    """Import a method's package at its first use."""
    if name not in ("accuracy", "detect", "green", "srm", "synthetic", "water"):
        raise AttributeError(f"module 'treegpu' has no attribute {name!r}")
    return importlib.import_module(f"treegpu.{name}")
