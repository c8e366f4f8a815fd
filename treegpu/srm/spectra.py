"""The likelihood of a pixel's spectrum given its class shares, and the classifier built on it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from treegpu.errors import InputError, checked
from treegpu.ops import symmetric
from treegpu.ops.arrays import Array, as_float
from treegpu.ops.devices import full_precision
from treegpu.srm.statistics import ClassStatistics


@dataclass(frozen=True, eq=False)
class Spectra:
    """Class statistics on a device, whitened so that float32 serves any range of values.

    Energies are in whitened coordinates: add ``offset`` a pixel for the image's own.
    """

    centre: Tensor  # (K, 1)
    whitening: Tensor  # (K, K)
    offset: float
    mean: Tensor  # (L, K)
    cov: Tensor  # (L, K, K)
    class_whitening: Tensor  # (L, K, K)
    half_log_det: Tensor  # (L,)
    packed: Tensor  # (M, L): each class's covariance and mean, as symmetric.pack lays them out
    packed_values: Tensor  # (M, K): puts a spectrum in the packed mean's place

    @classmethod
    def of(cls, statistics: ClassStatistics, like: Tensor) -> "Spectra":
        """Prepare ``statistics`` with the device and type of ``like``."""
        root = torch.linalg.cholesky(statistics.cov.mean(0))
        whitening = torch.linalg.inv(root)
        centre = statistics.mean.mean(0)
        mean = (statistics.mean - centre) @ whitening.T
        cov = whitening @ statistics.cov @ whitening.T
        identity = torch.eye(statistics.bands, dtype=torch.float64)
        tensors = {
            "centre": centre[:, None],
            "whitening": whitening,
            "mean": mean,
            "cov": cov,
            "class_whitening": torch.linalg.inv(torch.linalg.cholesky(cov)),
            "half_log_det": cov.logdet() / 2,
            "packed": symmetric.pack(cov.permute(1, 2, 0), mean.T),
            "packed_values": symmetric.pack(torch.zeros(3 * identity.shape[:1]), identity),
        }
        return cls(
            offset=float(root.diagonal().log().sum()),
            **{
                key: value.contiguous().to(like.dtype).to(like.device)
                for key, value in tensors.items()
            },
        )

    @property
    def bands(self) -> int:
        return self.mean.shape[1]

    def whiten(self, values: Tensor) -> Tensor:
        """Whiten ``(K, N)`` spectra."""
        return self.whitening @ (values - self.centre)

    def pure_energy(self, values: Tensor) -> Tensor:
        """``(L, N)``: the energy of whitened ``(K, N)`` spectra as pure pixels of each class."""
        distances = [
            (self.class_whitening[k] @ (values - self.mean[k, :, None])).square_().sum(0)
            for k in range(len(self.mean))
        ]
        return torch.add(self.half_log_det[:, None], torch.stack(distances), alpha=0.5)

    def mixed_energy(self, shares: Tensor, values: Tensor) -> Tensor:
        """``(N,)``: the energy of spectra under ``(L, N)`` shares (Nduji 2017, equation 4.14)."""
        return symmetric.distance_and_log_det_(self._systems(shares, values), self.bands) / 2

    def completed_energy(self, shares: Tensor, missing: Tensor, values: Tensor) -> Tensor:
        """``(L, N)``: the energy once the ``(N,)`` missing share is given to each class in turn."""
        systems = self._systems(shares, values)
        systems = torch.addcmul(systems[:, None], self.packed[:, :, None], missing)
        return symmetric.distance_and_log_det_(systems, self.bands).mul_(0.5)

    def _systems(self, shares: Tensor, values: Tensor) -> Tensor:
        return torch.cat([self.packed, -self.packed_values], 1) @ torch.cat([shares, values])


def check_bands(image: Tensor, statistics: ClassStatistics) -> None:
    """Refuse an image that is not ``(K, H, W)`` or ``(B, K, H, W)`` with the statistics' ``K``."""
    checked(statistics, ClassStatistics, "statistics")
    if image.ndim not in (3, 4) or image.shape[-3] != statistics.bands or not image.numel():
        raise InputError(
            f"the image has shape {tuple(image.shape)}, but the class statistics have "
            f"{statistics.bands} bands; give an image of ({statistics.bands}, rows, columns)."
        )


def maximum_likelihood(image: Array, statistics: ClassStatistics) -> Tensor:
    """Give each pixel its most likely class, with equal priors.

    Args:
        image: ``(K, H, W)`` or ``(B, K, H, W)``, NaN for nodata.
        statistics: The classes.

    Returns:
        ``(H, W)`` or ``(B, H, W)`` uint8 classes from 1, and 0 for nodata.
    """
    image = as_float(image)
    check_bands(image, statistics)
    spectra = Spectra.of(statistics, image)
    values = image.movedim(-3, 0).flatten(1)
    with full_precision():
        best = spectra.pure_energy(spectra.whiten(values)).min(0).indices
    labels = (best + 1) * values.isfinite().all(0)
    return labels.to(torch.uint8).reshape(*image.shape[:-3], *image.shape[-2:])
