"""Parameters of super-resolution mapping and of the crowns drawn from its result."""

import math
from dataclasses import dataclass
from typing import Literal

from treegpu.errors import InputError
from treegpu.settings.fields import require, setting

MAX_SCALE = 20
MAX_WINDOW = 41
MAX_CLASSES = 64
MAX_BANDS = 64
DEFAULT_SCALE = 4
DEFAULT_BACKGROUND = 8


@dataclass(frozen=True, kw_only=True)
class SrmSettings:
    """The energy's weights and the solver's schedule; ``docs/srm.md`` explains each."""

    scale: float | None = setting(
        None, f"sub-pixels along a pixel's side; null follows pan, or is {DEFAULT_SCALE} without"
    )
    rotation_deg: float = setting(0.0, "turn the fine grid clockwise, to follow planting rows")
    lam: float | Literal["auto"] = setting(0.8, "weight of the prior, in [0, 1), or auto")
    lam_pan: float | Literal["auto"] = setting(0.05, "pan's share of the data term, or auto")
    window: int | Literal["four"] = setting(7, "odd side of the neighbourhood, or four")
    elongation: float = setting(1.0, "count neighbours along the rows as this many times nearer")
    solver: Literal["fast", "gibbs"] = setting("fast", "fast (mean field, then Gibbs) or gibbs")
    t0: float | None = setting(None, "first temperature; 0 is greedy, null suits the solver")
    t_upd: float | None = setting(None, "cooling factor a sweep, in [0, 1); null suits the solver")
    tolerance: float = setting(1e-4, "stop once a sweep moves less energy than this a sub-pixel")
    max_sweeps: int = setting(5000, "fail if not converged after this many sweeps")

    def __post_init__(self) -> None:
        scale, window, t0, t_upd = self.scale, self.window, self.t0, self.t_upd
        require(
            scale is None or 1 <= scale <= MAX_SCALE, "srm.scale", scale, f"choose 1 to {MAX_SCALE}"
        )
        turn, lam, lam_pan = self.rotation_deg, self.lam, self.lam_pan
        require(abs(turn) <= 360, "srm.rotation_deg", turn, "choose -360 to 360")
        require(1 <= self.elongation <= 20, "srm.elongation", self.elongation, "choose 1 to 20")
        require(lam == "auto" or 0 <= lam < 1, "srm.lam", lam, "choose at least 0 and less than 1")
        require(lam_pan == "auto" or 0 <= lam_pan <= 1, "srm.lam_pan", lam_pan, "choose 0 to 1")
        require(
            window == "four" or window in range(3, MAX_WINDOW + 1, 2),
            "srm.window",
            window,
            f"choose an odd number from 3 to {MAX_WINDOW}, or four for the edge neighbours",
        )
        require(self.solver in ("fast", "gibbs"), "srm.solver", self.solver, "choose fast or gibbs")
        require(t0 is None or 0 <= t0 < math.inf, "srm.t0", t0, "choose 0 or more")
        require(
            t_upd is None or 0 <= t_upd < 1, "srm.t_upd", t_upd, "choose at least 0 and less than 1"
        )
        require(self.tolerance > 0, "srm.tolerance", self.tolerance, "choose more than 0")
        require(self.max_sweeps > 0, "srm.max_sweeps", self.max_sweeps, "choose 1 or more")

    def weights(self) -> tuple[float, float]:
        """``lam`` and ``lam_pan``, which must have been chosen."""
        if self.lam == "auto" or self.lam_pan == "auto":
            raise InputError("lam or lam_pan is still auto; pass the settings of a result.")
        return self.lam, self.lam_pan


@dataclass(frozen=True, kw_only=True)
class CrownSettings:
    """How a canopy mask becomes crowns; ``docs/crowns.md`` explains each."""

    connectivity: Literal[4, 8] = setting(4, "8 also joins sub-pixels that touch at a corner")
    min_area_m2: float = setting(3.0, "smaller regions, holes and parts are merged away")
    split: bool = setting(True, "split touching crowns")
    diameter_m: float = setting(8.0, "typical crown; lower splits a closed canopy more finely")

    def __post_init__(self) -> None:
        area, diameter = self.min_area_m2, self.diameter_m
        require(
            self.connectivity in (4, 8), "crowns.connectivity", self.connectivity, "choose 4 or 8"
        )
        require(0 <= area < math.inf, "crowns.min_area_m2", area, "choose 0 or more")
        require(0 < diameter <= 100, "crowns.diameter_m", diameter, "choose above 0, up to 100")
