"""Mean-field passes: every sub-pixel's class probabilities are updated at once.

The multispectral term is too stiff for plain gradient steps. Its Mahalanobis part equals the
maximum over ``v`` of ``v' (mean - y) - v' cov v / 2``, which is linear in the class shares, so each
pixel carries a multiplier ``v`` that damped Newton steps keep near that maximum. The
log-determinant is replaced by its chord, which is exact for pure pixels.
"""

import torch
from torch import Tensor

from treegpu.ops import symmetric
from treegpu.srm.model import Model

# Extrapolating the prior's field moves class borders about twice as far in a pass. The smallest
# windows bear less of it: they would flip a checkerboard back and forth.
_MOMENTUM = 0.8
_MOMENTUM_BY_WINDOW = {"four": 0.0, 3: 0.5}
# With one Newton step a pass, that extrapolation makes the shares oscillate.
_NEWTON_STEPS = 2


class MeanField:
    """A soft map under annealing.

    Passes overwrite their large tensors: on a CPU, fresh memory costs more than the arithmetic.
    """

    def __init__(self, model: Model, soft: Tensor, temperature: Tensor) -> None:
        """Begin at a soft map, which is taken over; ``temperature`` is ``(B, 1)``."""
        self.model, self.soft = model, soft
        self.work = torch.empty_like(soft)
        self.shares = self.first_shares = model.shares(soft)
        self.support = model.support(soft)
        self.last_support = self.support.clone()
        self.multiplier = torch.zeros_like(model.values)
        if model.mixed:
            newton = _Newton(model, self.shares, self.multiplier, temperature)
            newton.step(self.shares)
            self.multiplier = newton.multiplier

    def keep_first(self, count: int) -> None:
        """Drop all but the first ``count`` problems."""
        self.model = self.model.first(count)
        for name in (
            "soft",
            "work",
            "shares",
            "first_shares",
            "support",
            "last_support",
            "multiplier",
        ):
            setattr(self, name, getattr(self, name)[:, :count].contiguous())

    def advance(self, temperature: Tensor, anchor: Tensor | None = None) -> None:
        """Make one pass at a positive ``(B, 1)`` temperature.

        ``anchor``, also ``(B, 1)``, is what a class's share at the start adds to its logit.
        """
        model, logits = self.model, self.work
        momentum = _MOMENTUM_BY_WINDOW.get(model.window, _MOMENTUM)
        field = self.last_support.lerp_(self.support, 1 + momentum)
        torch.addcmul(model.affinity, field, model.lam, out=field)
        if model.mixed:
            newton = _Newton(model, self.shares, self.multiplier, temperature)
            for _ in range(_NEWTON_STEPS):
                coarse = newton.logits()
                if anchor is not None:
                    coarse.addcmul_(self.first_shares, anchor)
                model.layout.spread_addcmul(coarse, field, 1 / temperature, out=logits)
                self.shares = model.shares(torch.softmax(logits, 0, out=self.soft))
                newton.step(self.shares)
            self.multiplier = newton.multiplier
        else:
            torch.softmax(field.div_(temperature), 0, out=self.soft)
        self.last_support = self.support
        self.support = model.support(self.soft.mul_(model.valid), out=field)

    def energy(self) -> Tensor:
        """``(B,)``: the soft map's energy a sub-pixel."""
        return self.model.energy(self.soft, self.support, self.shares, self.work)


def marginals(model: Model, labels: Tensor) -> Tensor:
    """``(B, L, rows, cols)`` class probabilities, one pass away from maps, at ``T = 1 - lam``.

    At that temperature the data term has the weight 1 of a likelihood. More passes drift away
    from the solved map, and predict the truth of drawn scenes less well.
    """
    temperature = 1 - model.lam
    state = MeanField(model, model.soften(labels), temperature)
    state.advance(temperature)
    soft = state.soft.masked_fill_(model.valid == 0, torch.nan)
    return model.layout.strips.unfold(soft).transpose(0, 1)


class _Newton:
    """Newton steps on the multipliers, which share one factorisation."""

    def __init__(self, model: Model, shares: Tensor, multiplier: Tensor, temperature: Tensor):
        self.model = model
        self.gain = model.image_weight * model.share * model.valid_pixels / temperature
        self._move_to(multiplier)
        # The matrix is the mixed covariance plus the softmax's response to the multiplier. Both
        # allow for classes that the pixel does not hold yet, or an outlier's step would run away.
        weights = ((shares + 1 / model.classes) / 2)[:, None]
        spread = self.ends - (self.ends * weights).sum(0)
        weighted = spread * (weights * self.gain)
        generous = (shares + 0.25 / model.classes).flatten(1)
        systems = (model.spectra.packed @ generous).unflatten(1, shares.shape[1:])
        self.rows = symmetric.rows_of(systems, model.spectra.bands)
        for k, row in enumerate(self.rows):
            row[:-1].add_((spread[:, k:] * weighted[:, k, None]).sum(0))
        self.ratios = symmetric.eliminate_(self.rows)

    def logits(self) -> Tensor:
        """``(L, B, P)``: what the multispectral term adds to the logits of a pixel's sub-pixels."""
        spectra = self.model.spectra
        slope = (self.ends + spectra.mean[:, :, None, None]).mul_(self.multiplier).sum(1)
        return torch.add(-spectra.half_log_det[:, None, None], slope, alpha=-0.5).mul_(self.gain)

    def step(self, shares: Tensor) -> None:
        residual = (self.ends * shares[:, None]).sum(0).sub_(self.model.values)
        change = symmetric.solve(self.rows, self.ratios, residual)
        self._move_to(torch.addcmul(self.multiplier, change, self.model.valid_pixels))

    def _move_to(self, multiplier: Tensor) -> None:
        """Set the multiplier, and ``ends``: each class's ``mean - cov v`` as ``(L, K, B, P)``."""
        spectra = self.model.spectra
        self.multiplier = multiplier
        ends = torch.addmm(
            spectra.mean.reshape(-1, 1), spectra.cov.flatten(0, 1), multiplier.flatten(1), alpha=-1
        )
        self.ends = ends.reshape(-1, *multiplier.shape)
