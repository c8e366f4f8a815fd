"""The posterior energy of a batch of maps (Tolpekin 2010, equation 8), ready for the solvers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from treegpu.settings.srm import SrmSettings
from treegpu.srm.footprint import Footprint
from treegpu.srm.layout import Layout, layout_of
from treegpu.srm.spectra import Spectra
from treegpu.srm.statistics import ClassStatistics


def neighbour_weights(settings: SrmSettings) -> Tensor:
    """The prior's weights: inverse distance over the window, summing to 1."""
    radius = 1 if settings.window == "four" else settings.window // 2
    along = torch.arange(-radius, radius + 1, dtype=torch.float64)
    down = along[:, None]
    steps = down.abs() + along.abs()
    inside = steps == 1 if settings.window == "four" else steps > 0
    weights = torch.where(inside, 1 / torch.hypot(down / settings.elongation, along), 0)
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Model:
    """``B`` problems with the same classes, footprint and window, in their layout's order.

    Maps are ``(B, N)`` uint8, with classes from 1 and 0 where ``valid`` is 0. A soft map is
    ``(L, B, N)`` class probabilities.
    """

    footprint: Footprint
    layout: Layout
    window: int | Literal["four"]
    weights: Tensor  # of the prior, on the CPU
    kernel: Tensor  # the same on the device
    spectra: Spectra
    values: Tensor  # (K, B, P) whitened spectra, 0 for nodata
    valid_pixels: Tensor  # (B, P) 0 or 1
    share: Tensor  # (P,) one sub-pixel's share of its pixel
    pure_energy: Tensor  # (L, B, P)
    valid: Tensor  # (B, N) 0 or 1
    affinity: Tensor  # (L, B, N) minus the weighted energy that depends on one sub-pixel alone
    lam: Tensor  # (B, 1) weight of the prior
    image_weight: Tensor  # (B, 1) weight of the multispectral term
    constant: Tensor  # (B,) the part of the energy that no map changes

    @classmethod
    def build(
        cls,
        image: Tensor,
        pan: Tensor | None,
        statistics: ClassStatistics,
        footprint: Footprint,
        settings: Sequence[SrmSettings],
    ) -> "Model":
        """Prepare ``(B, K, H, W)`` images and ``(B, *footprint.shape)`` pan bands."""
        window = settings[0].window
        weights = neighbour_weights(settings[0])
        kernel = weights.to(image.dtype).to(image.device)
        layout = layout_of(footprint, len(kernel) // 2, image.device)
        spectra = Spectra.of(statistics, image)
        lam = image.new_tensor([[s.weights()[0]] for s in settings])
        lam_pan = image.new_tensor([[0 if pan is None else s.weights()[1]] for s in settings])
        image_weight = (1 - lam) * (1 - lam_pan)

        values = layout.fold_pixels(image.transpose(0, 1))
        present = values.isfinite().all(0) & (layout.members > 0)
        values = torch.where(present, spectra.whiten(values.flatten(1)).reshape(values.shape), 0)
        valid_pixels = present.to(image.dtype)
        valid = layout.spread(valid_pixels)
        pure = spectra.pure_energy(values.flatten(1)).unflatten(1, present.shape)

        if pan is None:
            affinity = valid.new_zeros(len(pure), *valid.shape)
        else:
            folded = layout.strips.fold(pan, torch.nan)
            affinity = _pan_affinity(folded, statistics, (1 - lam) * lam_pan * valid)
        if footprint.extent == 1:
            affinity -= layout.spread(pure * (image_weight * valid_pixels))

        all_pairs = (layout.strips.correlate(valid, kernel) * valid).sum(1) / 2
        constant = lam[:, 0] * all_pairs + spectra.offset * (image_weight * valid_pixels).sum(1)
        share = 1 / layout.members.clamp(min=1).to(image.dtype)
        return cls(
            footprint, layout, window, weights, kernel, spectra, values, valid_pixels, share,
            pure, valid, affinity, lam, image_weight, constant,
        )  # fmt: skip

    @property
    def classes(self) -> int:
        return len(self.affinity)

    @property
    def mixed(self) -> bool:
        """Whether sub-pixels share pixels. If not, ``affinity`` holds the multispectral term."""
        return self.footprint.extent > 1

    @property
    def sites(self) -> Tensor:
        """``(B,)``: the number of valid sub-pixels, or 1 where there is none."""
        return (self.valid_pixels / self.share).sum(1).clamp(min=1)

    def first(self, count: int) -> "Model":
        """The first ``count`` problems."""
        by_class = {k: getattr(self, k)[:, :count] for k in ("values", "pure_energy", "affinity")}
        names = ("valid_pixels", "valid", "lam", "image_weight", "constant")
        return replace(self, **by_class, **{k: getattr(self, k)[:count] for k in names})

    def most_likely(self) -> Tensor:
        """The maximum likelihood map."""
        best = (self.pure_energy.min(0).indices + 1) * self.valid_pixels
        return self.layout.spread(best.to(torch.uint8))

    def soften(self, labels: Tensor) -> Tensor:
        """The soft map that is certain of ``labels``."""
        classes = torch.arange(1, self.classes + 1, dtype=self.valid.dtype, device=labels.device)
        return (labels.to(classes.dtype) - classes[:, None, None]).eq_(0)

    def support(self, soft: Tensor, out: Tensor | None = None) -> Tensor:
        """``(L, B, N)``: the weight of each sub-pixel's neighbours in each class."""
        return self.layout.strips.correlate(soft, self.kernel, out)

    def shares(self, soft: Tensor) -> Tensor:
        """``(L, B, P)``: each pixel's class shares."""
        return self.layout.pool(soft).mul_(self.share)

    def energy(self, soft: Tensor, support: Tensor, shares: Tensor, work: Tensor) -> Tensor:
        """``(B,)``: a soft map's energy a sub-pixel. ``work``, of its shape, is overwritten."""
        gain = torch.addcmul(self.affinity, support, self.lam, value=0.5, out=work).mul_(soft)
        total = self.constant - gain.sum(2).sum(0)
        if self.mixed:
            pixels = self.spectra.mixed_energy(shares.flatten(1), self.values.flatten(1))
            pixels = torch.where(self.valid_pixels > 0, pixels.reshape(shares.shape[1:]), 0)
            total = total + self.image_weight[:, 0] * pixels.sum(1)
        return total / self.sites

    def energy_of(self, labels: Tensor) -> Tensor:
        """``(B,)``: the energy of maps, a valid sub-pixel."""
        soft = self.soften(labels)
        support = self.support(soft)
        return self.energy(soft, support, self.shares(soft), work=support)

    def energy_by_site(self, labels: Tensor) -> Tensor:
        """``(B, rows, cols)``: maps' energy, with pairs and pixels shared among their sites."""
        soft, strips = self.soften(labels), self.layout.strips
        gain = (
            torch.addcmul(self.affinity, self.support(soft), self.lam, value=0.5).mul_(soft).sum(0)
        )
        pixels = torch.full_like(self.valid_pixels, self.spectra.offset)
        if self.mixed:
            pixels += self.spectra.mixed_energy(
                self.shares(soft).flatten(1), self.values.flatten(1)
            ).reshape(pixels.shape)
        shared = self.layout.spread(
            torch.where(self.valid_pixels > 0, pixels * self.share * self.image_weight, 0)
        )
        return strips.unfold(
            (self.lam * strips.correlate(self.valid, self.kernel) / 2 - gain + shared) * self.valid
        )


def _pan_affinity(pan: Tensor, statistics: ClassStatistics, weight: Tensor) -> Tensor:
    """Minus the weighted pan term (Tolpekin 2010, equation 12), and 0 where pan is missing."""
    assert statistics.pan_mean is not None
    assert statistics.pan_var is not None
    mean, precision, log_var = (
        values.to(pan.dtype).to(pan.device)[:, None, None]
        for values in (statistics.pan_mean, 1 / statistics.pan_var, statistics.pan_var.log())
    )
    weight = weight * pan.isfinite() * -0.5
    gap = pan.nan_to_num(0, 0, 0) - mean
    return gap.square_().mul_(precision).add_(log_var).mul_(weight)
