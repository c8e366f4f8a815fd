"""How far the air's stability bends the logarithmic profiles of wind and temperature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops.fusion import fused

# Brutsaert's 1999 constants. In unstable air, x is the cube root of -height / (A L).
_A, _B = 0.33, 0.41
_C = _B * _A ** (1 / 3)
_MAX_X = 1 / _C
_POWER, _HEAT = 0.78, 0.943 / 0.78

# From the logarithm of |1 / L|, with L the Obukhov length, to a profile's integral.
Profile = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Span:
    """A profile from the roughness length ``bottom_m`` to ``top_m``, and its neutral integral."""

    neutral: Tensor
    bottom_m: Tensor
    top_m: Tensor

    def at(self, index: Tensor) -> "Span":
        return Span(*(own.take(index) for own in vars(self).values()))


def unstable_wind(span: Span) -> Profile:
    """``neutral - Pm(top / L) + Pm(bottom / L)``, with the two ends' logarithms taken as one."""
    top, bottom = ((own / _A).log_().div_(3).exp_() for own in (span.top_m, span.bottom_m))
    return lambda log_inverse: _wind_integral(log_inverse, span.neutral, bottom, top)


# Fused, it saves some 10 ns a value on two cores, and a cold compile costs about 35 s.
@fused(pays_after=3e9)
def _wind_integral(log_inverse: Tensor, neutral: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    root = (log_inverse / 3).exp_()
    high, low = (top * root).clamp_(max=_MAX_X), root.mul_(bottom).clamp_(max=_MAX_X)
    rise, both = high - low, (high - 0.5).mul_(low - 0.5).add_(0.75)
    # This is a right angle less the difference of the two arctangents.
    angle = both.div_(rise).mul_(2 / math.sqrt(3)).atan_()
    total = torch.add(neutral, angle.sub_(math.pi / 2), alpha=math.sqrt(3) * _C)
    total.add_(rise, alpha=3 * _C).sub_(rise.div_(low + 1).log1p_(), alpha=1 + _C)
    high, low = (own.sub_(0.5).square_().add_(0.75) for own in (high, low))
    return total.sub_(high.div_(low).log_(), alpha=1 - _C / 2)


def unstable_heat(span: Span) -> Profile:
    """``neutral - Ph(top / L) + Ph(bottom / L)``."""
    top, bottom = (own.log().mul_(_POWER).exp_() for own in (span.top_m, span.bottom_m))

    def profile(log_inverse: Tensor) -> Tensor:
        offset = (log_inverse * -_POWER).exp_().mul_(_A)
        return torch.sub(span.neutral, (top + offset).div_(offset.add_(bottom)).log_(), alpha=_HEAT)

    return profile


def _brutsaert(s: Tensor) -> Tensor:
    return -6.1 * (s + (s.sqrt().mul_(s).mul_(s).log1p_().mul_(0.4)).exp_()).log_()


def _beljaars(s: Tensor, heat: bool) -> Tensor:
    tail = 0.667 * ((s - 5 / 0.35) * (-0.35 * s).exp() + 5 / 0.35)
    return -tail - ((1 + 2 * s / 3) ** 1.5 - 1 if heat else s)


def stable(span: Span, kind: str, heat: bool) -> Profile:
    """By Brutsaert 2005, or by Beljaars and Holtslag 1991."""

    def profile(log_inverse: Tensor) -> Tensor:
        s = torch.stack([span.top_m, span.bottom_m]) * log_inverse.exp()
        bend = _brutsaert(s) if kind == "brutsaert" else _beljaars(s, heat)
        return span.neutral - bend[0] + bend[1]

    return profile


def stable_bulk(neutral: Tensor, depth_m: float, heat: bool) -> Profile:
    """Through a whole boundary layer of that depth."""
    return lambda log_inverse: (
        neutral + (7.6 if heat else 2.2) * (depth_m * log_inverse.exp()).log1p()
    )
