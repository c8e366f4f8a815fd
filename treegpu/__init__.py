"""Individual trees from satellite and aerial images, in batched torch.

The methods live in subpackages, such as :mod:`treegpu.srm`. This module stays free of heavy
imports so that the command starts quickly.
"""

from treegpu.errors import ConvergenceError, InputError, TreegpuError, TreegpuWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceError", "InputError", "TreegpuError", "TreegpuWarning", "__version__"]
