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
    """A profile's neutral integral, and the logarithms of its ends' heights in metres."""

    neutral: Tensor
    log_bottom: Tensor
    log_top: Tensor

    def at(self, index: Tensor) -> "Span":
        return Span(*(own.take(index) for own in vars(self).values()))


def exp_of(values: Tensor, factor: float) -> Tensor:
    """``exp(factor * values)``. On a CPU, torch's ``exp2`` takes a third of the time of ``exp``."""
    return (values * (factor / math.log(2))).exp2_()


def unstable_wind(span: Span) -> Profile:
    """``neutral - Pm(top / L) + Pm(bottom / L)``, with the two ends' logarithms taken as one."""
    top, bottom = (
        exp_of(own, 1 / 3).mul_(_A ** (-1 / 3)) for own in (span.log_top, span.log_bottom)
    )
    return lambda log_inverse: _wind_integral(log_inverse, span.neutral, bottom, top)


# Fused, it saves a few nanoseconds a value on two cores, and a cold compile costs about 35 s.
@fused(pays_after=1e10)
def _wind_integral(log_inverse: Tensor, neutral: Tensor, bottom: Tensor, top: Tensor) -> Tensor:
    root = exp_of(log_inverse, 1 / 3)
    rise, low = (top * root).clamp_(max=_MAX_X), root.mul_(bottom).clamp_(max=_MAX_X)
    total = torch.add(neutral, rise.sub_(low), alpha=3 * _C)
    total.sub_((rise / (low + 1)).log1p_(), alpha=1 + _C)
    # Both ends' x² - x + 1, and the difference of their arctangents, from the lower end's.
    square = low.sub_(0.5).square().add_(0.75)
    across = torch.addcmul(square, low, rise)
    total.sub_(low.mul_(2).add_(rise).mul_(rise).div_(square).log1p_(), alpha=1 - _C / 2)
    return total.sub_(rise.mul_(math.sqrt(3) / 2).atan2_(across), alpha=math.sqrt(3) * _C)


def unstable_heat(span: Span) -> Profile:
    """``neutral - Ph(top / L) + Ph(bottom / L)``."""
    top, bottom = (exp_of(own, _POWER).div_(_A) for own in (span.log_top, span.log_bottom))
    rise = top.sub_(bottom)

    def profile(log_inverse: Tensor) -> Tensor:
        bend = (rise / exp_of(log_inverse, -_POWER).add_(bottom)).log1p_()
        return torch.sub(span.neutral, bend, alpha=_HEAT)

    return profile


def _brutsaert(s: Tensor) -> Tensor:
    return -6.1 * exp_of(s.sqrt().mul_(s).mul_(s).log1p_(), 0.4).add_(s).log_()


def _beljaars(s: Tensor, heat: bool) -> Tensor:
    tail = 0.667 * ((s - 5 / 0.35) * (-0.35 * s).exp() + 5 / 0.35)
    return -tail - ((1 + 2 * s / 3) ** 1.5 - 1 if heat else s)


def stable(span: Span, kind: str, heat: bool) -> Profile:
    """By Brutsaert 2005, or by Beljaars and Holtslag 1991."""
    ends = exp_of(torch.stack([span.log_top, span.log_bottom]), 1)

    def profile(log_inverse: Tensor) -> Tensor:
        s = ends * exp_of(log_inverse, 1)
        bend = _brutsaert(s) if kind == "brutsaert" else _beljaars(s, heat)
        return span.neutral - bend[0] + bend[1]

    return profile


def stable_bulk(neutral: Tensor, depth_m: float, heat: bool) -> Profile:
    """Through a whole boundary layer of that depth."""
    return lambda log_inverse: (
        neutral + (7.6 if heat else 2.2) * (depth_m * log_inverse.exp()).log1p()
    )
