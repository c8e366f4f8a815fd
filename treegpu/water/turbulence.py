"""SEBS's sensible heat, and its limits on dry and on wet ground (Su 2002)."""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from treegpu.errors import InputError, given_or_default
from treegpu.ops.arrays import Array, as_floats
from treegpu.ops.devices import chunk_numbers, chunks, large_empty
from treegpu.settings.water import SebsSettings
from treegpu.water import stability
from treegpu.water.fao import psychrometric_kpa, saturation_kpa, saturation_slope_kpa
from treegpu.water.stability import Profile, Span, exp_of
from treegpu.water.surface import ROUGHNESS_A_HEIGHT

Values = Tensor | float

FLAGS = ("solved", "dry_limit", "wet_limit", "not_converged", "no_energy", "cloud")
ZERO_C, LAPSE_K_M = 273.15, 0.0098
_KARMAN, _GRAVITY, _HEAT_CAPACITY, _PRANDTL = 0.4, 9.81, 1005.0, 0.71
_DRAG, _TRANSFER, _SOIL_M = 0.2, 0.01, 0.009
_TOLERANCE_W_M2, _FIRST_TEST, _PASSES_A_TEST, _MAX_PASSES = 0.01, 4, 2, 100
_SURFACE_LAYER = 0.12


@dataclass(frozen=True, eq=False)
class Air:
    """Numbers, or tensors that broadcast with the surface. All but the wind are at ``height_m``."""

    temperature_k: Values
    vapour_pa: Values
    pressure_pa: Values
    wind_m_s: Values
    wind_height_m: float
    height_m: float


@dataclass(frozen=True, eq=False)
class Canopy:
    """Its roughness length is 0.136 of its height, and its displacement two thirds."""

    height_m: Values
    cover: Values
    leaf_area: Values


@dataclass(frozen=True, eq=False)
class Fluxes:
    """Positive upwards. Without energy to share, sensible heat has no limits.

    Attributes:
        sensible_w_m2: Between its wet limit and the available energy.
        latent_w_m2: The rest of the available energy.
        evaporative_fraction: Latent over available; above 1 where warm air adds energy.
        wet_limit_w_m2: The sensible heat of ground that lacks no water.
        friction_m_s: The friction velocity.
        obukhov_m: The Obukhov length.
        excess_resistance: ``kB⁻¹``, the logarithm of the two roughness lengths' ratio.
        flag: uint8 numbers of ``FLAGS`` from 1, and 0 for nodata.
    """

    sensible_w_m2: Tensor
    latent_w_m2: Tensor
    evaporative_fraction: Tensor
    wet_limit_w_m2: Tensor
    friction_m_s: Tensor
    obukhov_m: Tensor
    excess_resistance: Tensor
    flag: Tensor


def vaporisation_j_kg(temperature_k: Any) -> Any:
    """The latent heat of water."""
    return (2.501 - 0.00237 * (temperature_k - ZERO_C)) * 1e6


def sebs(
    temperature_k: Array,
    available_w_m2: Values,
    air: Air,
    canopy: Canopy,
    *,
    settings: SebsSettings | None = None,
) -> Fluxes:
    """Share the available energy, net radiation less soil heat, between sensible and latent heat.

    Heights above 12% of the boundary layer's depth get the bulk similarity functions.
    """
    settings = given_or_default(settings, SebsSettings)
    given = [available_w_m2, *list(vars(air).values())[:4], *vars(canopy).values()]
    surface, *values = as_floats(temperature_k, *given)
    _check(surface, values, min(air.height_m, air.wind_height_m))
    shape = torch.broadcast_shapes(surface.shape, *(own.shape for own in values))
    # The air's values stay single numbers where they are.
    flat = [surface.expand(shape).flatten()] + [
        own if 1 <= k <= 4 and not own.ndim else own.expand(shape).flatten()
        for k, own in enumerate(values)
    ]
    results = large_empty(surface, len(fields(Fluxes)) - 1, math.prod(shape))
    flag = results.new_empty(results.shape[1], dtype=torch.uint8)
    for part in chunks(len(flag), chunk_numbers(surface.device) // 8):
        skin, available, *rest = (own[part] if own.ndim else own for own in flat)
        here = Air(rest[0], rest[1], rest[2], rest[3], air.wind_height_m, air.height_m)
        *found, flag[part] = _fluxes(skin, available, here, Canopy(*rest[4:]), settings)
        for row, own in enumerate(found):
            results[row, part] = own
    maps = (results[row].view(shape) for row in range(len(results)))
    return Fluxes(*maps, flag=flag.view(shape))  # type: ignore[misc]


def _check(surface: Tensor, values: list[Tensor], lowest_m: float) -> None:
    _, air, vapour, pressure, wind, height, *_ = values
    faults = {
        "temperatures under 150 K are not plausible; give kelvin, not degrees Celsius.": (
            surface < 150
        ).any()
        | (air < 150).any(),
        "a pressure under 20,000 is not plausible; give pascals.": (pressure < 2e4).any(),
        "a vapour pressure under 8 is not plausible; give pascals.": (
            (vapour != 0) & (vapour < 8)
        ).any(),
        "the wind must be above 0; in calm air give 0.5 m/s.": (wind <= 0).any(),
        "the air must be measured above the canopy, whose height must be above 0; check both.": (
            (height <= 0) | (height >= lowest_m / (2 / 3 + ROUGHNESS_A_HEIGHT))
        ).any(),
    }
    for text, found in zip(faults, torch.stack(list(faults.values())).tolist(), strict=True):
        if found:
            raise InputError(text)


def _excess_resistance(air: Any, canopy: Any, neutral: Tensor) -> Tensor:
    """``kB⁻¹`` of leaves, soil and their mix (Su et al. 2001)."""
    drag = _DRAG * canopy.leaf_area
    ratio = exp_of(drag, -15.1).mul_(-0.264).add_(0.32)
    sheltered = (drag / ratio.square()).mul_(-0.25).expm1_().mul_(ratio)
    leaves = (-_KARMAN * _DRAG / (4 * _TRANSFER) / sheltered).masked_fill_(drag <= 0, 0)
    viscosity = 1.327e-5 * 101325 / air.pressure_pa * (air.temperature_k / ZERO_C) ** 1.81
    root = (_SOIL_M * _KARMAN * air.wind_m_s / viscosity / neutral).sqrt_()
    mixed = ratio.mul_(root).mul_(2 * _KARMAN * ROUGHNESS_A_HEIGHT * _PRANDTL ** (2 / 3))
    soil, bare = root.sqrt_().mul_(2.46).sub_(math.log(7.4)), 1 - canopy.cover
    leaves.mul_(canopy.cover).addcmul_(mixed, bare).mul_(canopy.cover)
    return leaves.addcmul_(soil, bare.square_())


def iterate(
    log_richardson: Tensor,
    gain: Tensor,
    spans: tuple[Span, Span],
    profiles: tuple[Profile, Profile],
    passes: int = _MAX_PASSES,
) -> tuple[Tensor, Tensor, Tensor]:
    """The two profiles' integrals where ``|1 / L| = Ri Fm² / Fh``, and where that is unsettled.

    Sensible heat is ``gain / (Fm Fh)``. Steps are secants in the logarithm of ``|1 / L|``.
    """
    guess = (spans[0].neutral.square() / spans[1].neutral).log_().add_(log_richardson)
    before: tuple[Tensor, Tensor, Tensor] | None = None
    for number in range(1, passes + 1):
        wind, heat = profiles[0](guess), profiles[1](guess)
        miss = (wind.square() / heat).log_().add_(log_richardson).sub_(guess)
        step, flux = miss, gain / wind / heat
        if before is not None:
            step = (before[0] / (before[1] - miss)).nan_to_num_(1).clamp_(0.3, 4).mul_(miss)
            if number == passes or (number >= _FIRST_TEST and number % _PASSES_A_TEST == 0):
                # What the next step would change, going by the last one.
                change = (flux - before[2]).mul_(step).div_(before[0]).nan_to_num_(0, 0, 0).abs_()
                if number == passes or change.amax() <= _TOLERANCE_W_M2:
                    break
        before, guess = (step, miss, flux), guess.add_(step).clamp_(-40, 12)
    return wind, heat, change > _TOLERANCE_W_M2


def _fluxes(
    skin: Tensor, available: Tensor, air: Any, canopy: Any, settings: SebsSettings
) -> list[Tensor]:
    """The fields of :class:`Fluxes` for a flat run of pixels."""
    dry = air.pressure_pa - 0.378 * air.vapour_pa
    capacity = dry / (287.04 * air.temperature_k) * _HEAT_CAPACITY
    virtual = air.temperature_k * (1 + 0.61 * 0.622 * air.vapour_pa / dry)
    warmer = skin - (air.temperature_k + LAPSE_K_M * air.height_m)
    rough = (ROUGHNESS_A_HEIGHT * canopy.height_m).log_()
    tops = [
        canopy.height_m.mul(-2 / 3).add_(own).log_() for own in (air.wind_height_m, air.height_m)
    ]
    neutral = tops[0] - rough
    excess = _excess_resistance(air, canopy, neutral)
    bottoms = rough, rough - excess
    neutrals = neutral, tops[1] - bottoms[1]
    depth = settings.boundary_layer_m
    bulk = min(air.wind_height_m, air.height_m) > _SURFACE_LAYER * depth
    wind_span, heat_span = (Span(*own) for own in zip(neutrals, bottoms, tops, strict=True))
    if bulk:
        layer = (rough + math.log(125)).clamp_(min=math.log(_SURFACE_LAYER * depth))
        wind_span, heat_span = (
            Span(n + layer - math.log(depth), b, layer)
            for n, b in zip(neutrals, bottoms, strict=True)
        )

    richardson = (warmer.abs() * (_GRAVITY / (virtual * air.wind_m_s**2))).clamp_(min=1e-12).log_()
    gain = warmer * (capacity * _KARMAN**2 * air.wind_m_s)
    rising = stability.unstable_wind(wind_span), stability.unstable_heat(heat_span)
    cold = (warmer < 0).nonzero()[:, 0]
    if len(cold) < len(skin):
        wind, heat, moving = iterate(richardson, gain.clamp(min=0), (wind_span, heat_span), rising)
    else:
        wind, heat, moving = torch.empty_like(skin), torch.empty_like(skin), warmer > 0
    if len(cold):
        spans = wind_span.at(cold), heat_span.at(cold)
        first, second = (
            stability.stable_bulk(neutrals[k].take(cold), depth, bool(k))
            if bulk
            else stability.stable(spans[k], settings.stable, bool(k))
            for k in (0, 1)
        )
        found = iterate(richardson.take(cold), gain.take(cold), spans, (first, second))
        for whole, own in zip((wind, heat, moving), found, strict=True):
            whole.index_copy_(0, cold, own)
    free, friction = gain.div_(wind).div_(heat), _KARMAN * air.wind_m_s / wind
    cubed = friction.square().mul_(friction)
    obukhov = (cubed / free).mul_(-capacity * virtual / (_KARMAN * _GRAVITY))

    celsius, density = air.temperature_k - ZERO_C, capacity / _HEAT_CAPACITY
    constant = 1000 * psychrometric_kpa(air.pressure_pa / 1000)
    buoyancy = 0.61 * _KARMAN * _GRAVITY / (vaporisation_j_kg(air.temperature_k) * density)
    resistance = rising[1]((available / cubed).mul_(buoyancy).clamp_(min=1e-12).log_()).div_(
        friction
    )
    drying = (
        _KARMAN
        * capacity
        * (1000 * saturation_kpa(celsius) - air.vapour_pa).clamp(min=0)
        / constant
    )
    wet = (available - drying / resistance).div_(
        1 + 1000 * saturation_slope_kpa(celsius) / constant
    )
    dark = available <= 0
    sensible = torch.where(dark, free, free.clamp(wet, available))
    latent = available - sensible
    flag = (free > available).to(torch.uint8).add_(free < wet, alpha=2).add_(1)
    flag = flag.maximum(moving.to(torch.uint8).mul_(4)).maximum(dark.to(torch.uint8).mul_(5))
    flag.mul_(~latent.isnan())
    fraction = (latent / available).masked_fill_(dark, torch.nan)
    return [sensible, latent, fraction, wet, friction, obukhov, excess, flag]
