"""Models of a blob's response along scale, fitted to all blobs at once (Mahour 2018, section 5.3).

With ``t = s + s0``, and a profile taken ``dr`` from the blob's centre, all four are

    f(s) = A (s² (t - dr²) exp(-dr² / t) / t⁵) ** delta

f1 and f2 hold ``delta`` at 1, and f1 and f3 hold ``dr`` at 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.ops import symmetric

_STEPS = 8
# The profile ends where the response falls under this share of its peak.
_END = 0.01
DELTA_RANGE = (0.05, 20.0)


@dataclass(frozen=True, eq=False)
class Profiles:
    """One value a blob, with scales in pixels².

    Attributes:
        s0: The fitted scale, within a factor of two of where the blob was found.
        peak: The model's response at ``s0``.
        delta: How much more sharply than a Gaussian blob's the response falls away.
        lifetime: The range of scales over which the blob exists.
        volume: That range times the area under the profile (equation 5.13).
        error: The relative misfit (equation 5.14).
    """

    s0: Tensor
    peak: Tensor
    delta: Tensor
    lifetime: Tensor
    volume: Tensor
    error: Tensor


def life_span(scales: Tensor, response: Tensor, level: Tensor) -> Tensor:
    """``(S, N)``: where the response falls steadily away from ``level``, up to twice that scale."""
    order = torch.arange(len(scales), device=level.device)[:, None]
    alive = response > _END * response.gather(0, level[None])
    rises = response[1:] > response[:-1]
    ends_below = ~(alive[:-1] & rises) & (order[:-1] < level)
    young = scales[1:, None] <= 2.001 * scales[level]
    ends_above = ~(alive[1:] & ~rises & young) & (order[1:] > level + 1)
    first = torch.where(ends_below & (order[1:] < level), order[1:], 0).amax(0)
    last = torch.where(ends_above, order[:-1], len(scales) - 1).amin(0)
    return (order >= first) & (order <= last)


def fit_profiles(
    scales: Tensor,
    response: Tensor,
    span: Tensor,
    start: Tensor,
    shift: Tensor | None,
    *,
    free_delta: bool,
) -> Profiles:
    """Least squares by Levenberg-Marquardt steps.

    Args:
        scales: ``(S,)``.
        response: ``(S, N)`` profiles.
        span: ``(S, N)``, true where a profile counts.
        start: ``(N,)`` first estimates of ``s0``.
        shift: ``(N,)`` values of ``dr²``, for f2 and f4.
        free_delta: True for f3 and f4.
    """
    s, weight = scales[:, None], span.to(response.dtype)
    top = (response * weight).amax(0)
    target, log_s = response * weight / top, s.log()

    def evaluate(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The model, its logarithm's shape, and that shape's slope by ``ln s0``."""
        s0 = values[1].exp()
        t = s + s0
        shape = 2 * (log_s + values[1] - 2 * (t / 2).log())
        slope = 2 - 4 * s0 / t
        if shift is not None:
            near = (shift / t).clamp_(max=0.9)
            shape += (-near).log1p() - near
            slope += near * s0 / t * (1 + 1 / (1 - near))
        return torch.addcmul(values[0], shape, values[2]).exp_().mul_(weight), shape, slope

    # The unknowns: the logarithms of the peak and of s0, and delta.
    values = torch.stack([torch.zeros_like(start), start.log(), torch.ones_like(start)])
    low, high = values.clone(), values.clone()
    for bound, limits in ((low, (-3, -0.693, DELTA_RANGE[0])), (high, (3, 0.693, DELTA_RANGE[1]))):
        bound[0], bound[2] = limits[0], limits[2]
        bound[1] += limits[1]
    size = 3 if free_delta else 2
    best, cost, damping = values, torch.full_like(start, torch.inf), torch.full_like(start, 1e-3)
    system = start.new_zeros(size * (size + 3) // 2, len(start))
    for _ in range(_STEPS + 1):
        model, shape, slope = evaluate(values)
        residual = target - model
        columns = [model, slope.mul_(values[2]).mul_(model), shape.mul_(model)][:size]
        products = [(a * b).sum(0) for k, a in enumerate(columns) for b in (*columns[k:], residual)]
        trial = residual.square_().sum(0)
        better = trial < cost
        best, cost = torch.where(better, values, best), torch.where(better, trial, cost)
        system = torch.where(better, torch.stack(products), system)
        damping = torch.where(better, damping * 0.2, damping * 10 + 0.01)
        rows = symmetric.rows_of(system.clone(), size)
        gradient = torch.stack([row[-1] for row in rows])
        for row in rows:
            row[0].mul_(1 + damping)
        values = best.clone()
        values[:size] += symmetric.solve(rows, symmetric.eliminate_(rows), gradient)
        values = values.nan_to_num_(0).clamp_(low, high)

    inside = weight[1:] * weight[:-1] * (s[1:] - s[:-1])
    lifetime = inside.sum(0)
    area = (inside * (response[1:] + response[:-1])).sum(0) / 2
    gain = best[0].exp()
    return Profiles(
        best[1].exp(), gain * top, best[2], lifetime, lifetime * area, cost.sqrt() / gain
    )
