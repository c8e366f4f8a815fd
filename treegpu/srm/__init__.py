"""Super-resolution mapping with a Markov random field, and the tree crowns in its result."""

from treegpu.settings.srm import CrownSettings, SrmSettings
from treegpu.srm.background import add_background
from treegpu.srm.crowns import Crowns, find_crowns
from treegpu.srm.footprint import Footprint
from treegpu.srm.separability import Separability, separability
from treegpu.srm.solver import SrmResult, energy, posterior, super_resolve
from treegpu.srm.spectra import maximum_likelihood
from treegpu.srm.statistics import ClassStatistics, estimate_statistics
from treegpu.srm.sweeps import sweep
from treegpu.srm.tuning import choose_weights

__all__ = [
    "ClassStatistics",
    "CrownSettings",
    "Crowns",
    "Footprint",
    "Separability",
    "SrmResult",
    "SrmSettings",
    "add_background",
    "choose_weights",
    "energy",
    "estimate_statistics",
    "find_crowns",
    "maximum_likelihood",
    "posterior",
    "separability",
    "super_resolve",
    "sweep",
]
