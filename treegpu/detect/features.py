"""Single-band images in which crowns stand out. None of them depends on the sensor's gain."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from treegpu.errors import InputError, suggest
from treegpu.ops.arrays import Array, as_float, band_roles
from treegpu.ops.filters import gaussian_mean, roughness
from treegpu.ops.indices import excess_green, ndvi, ratio
from treegpu.ops.moments import Moments
from treegpu.settings.detect import TreeMaskSettings

_NEEDS = {"ndvi": ("red", "nir"), "exg": ("red", "green", "blue"), "brightness": (), "pc1": ()}
_ASK = "name the bands in file order, such as bands=[red,green,blue,nir]"


def greenness_feature(bands: Sequence[str]) -> str | None:
    """The best vegetation index that these roles allow."""
    return next((name for name in ("ndvi", "exg") if set(_NEEDS[name]) <= set(bands)), None)


def default_feature(bands: Sequence[str]) -> str:
    """NDVI if possible, else excess green; brightness for a single band."""
    name = greenness_feature(bands)
    if name is None and len(bands) > 1:
        raise InputError(
            f"the roles of the {len(bands)} bands are unknown; {_ASK}, or set feature."
        )
    return name or "brightness"


def bands_needed(name: str) -> tuple[str, ...]:
    """The roles that a feature cannot do without."""
    name = name.lstrip("-")
    return () if re.fullmatch(r"band\d+", name) else _NEEDS.get(name, (name,))


def feature(
    image: Array, name: str, bands: Sequence[str] | None = None, *, moments: Moments | None = None
) -> Tensor:
    """One band computed from ``(..., K, H, W)``, with NaN for nodata.

    Args:
        image: Values in any range.
        name: ``ndvi``; ``exg``, which is ``(2 g - r - b) / (r + g + b)``; ``brightness``, the mean
            of the bands; ``pc1``, their first principal component; a role such as ``nir``; or
            ``band1`` and on. All but the two indices are departures from the image's mean, in
            units of its root mean square. A leading ``-`` gives the negative.
        bands: The bands' roles.
        moments: For a tile, those of the scene's bands.
    """
    image = as_float(image)
    image = image[None] if image.ndim == 2 else image
    count = image.shape[-3]
    bands = band_roles(bands, count)
    if name.startswith("-"):
        return -feature(image, name[1:], bands, moments=moments)
    known = [*_NEEDS, *filter(None, bands), *(f"band{k}" for k in range(1, count + 1))]
    if name not in (*known, "red", "green", "blue", "nir"):
        raise InputError(f"feature={name} is not known for this image; {suggest(name, known)}")
    missing = [role for role in bands_needed(name) if role not in bands]
    if missing:
        raise InputError(f"feature={name} needs a {missing[0]} band; {_ASK}, or choose another.")

    def band(role: str) -> Tensor:
        return image[..., bands.index(role), :, :]

    if name == "ndvi":
        values = ndvi(band("red"), band("nir"))
    elif name == "exg":
        values = excess_green(band("red"), band("green"), band("blue"))
    else:
        axis, mean, _, level = projection(moments or Moments.of(image), name, bands)
        values = (image * axis.to(image)[..., None, None]).sum(-3)
        values = ratio(values - mean.to(image)[..., None, None], level.to(image)[..., None, None])
    return values.masked_fill_(~image.sum(-3).isfinite(), torch.nan)


def is_index(name: str) -> bool:
    """Whether a feature is computed from each pixel alone."""
    return name.lstrip("-") in ("ndvi", "exg")


def projection(moments: Moments, name: str, bands: Sequence[str]) -> tuple[Tensor, ...]:
    """A linear feature's band weights, and its mean, deviation and root mean square."""
    name, count = name.lstrip("-"), len(bands)
    mean, cov = moments.mean[..., :count], moments.cov[..., :count, :count]
    axis = torch.full_like(mean, 1 / count if name == "brightness" else 0)
    if name == "pc1":
        axis = torch.linalg.eigh(cov).eigenvectors[..., -1]
        # The axis is turned to point towards bright.
        axis = torch.where(axis.sum(-1, keepdim=True) < 0, -axis, axis)
    elif name != "brightness":
        axis[..., bands.index(name) if name in bands else int(name[4:]) - 1] = 1
    centre = (axis * mean).sum(-1)
    variance = (axis[..., None] * cov * axis[..., None, :]).sum((-2, -1)).clamp(min=0)
    return axis, centre, variance.sqrt(), (variance + centre**2).sqrt()


def greenness(image: Tensor, sigma_px: tuple[float, float], bands: Sequence[str]) -> Tensor:
    """NDVI, or excess green without NIR, averaged within ``sigma_px``."""
    name = greenness_feature(bands)
    if name is None:
        raise InputError(f"tree_mask.min_greenness needs red and nir, or RGB; {_ASK}.")
    return gaussian_mean(feature(image, name, bands), sigma_px)


def tree_mask(
    image: Tensor, sigma_px: tuple[float, float], bands: Sequence[str], settings: TreeMaskSettings
) -> Tensor:
    """``(..., H, W)``: valid cover that is green and rough enough, judged within ``sigma_px``.

    Greenness parts vegetation from the rest, and roughness parts crowns from grass.
    """
    mask = as_float(image).isfinite().all(-3)
    if settings.min_greenness is not None:
        mask &= greenness(image, sigma_px, bands) >= settings.min_greenness
    if settings.min_roughness is not None:
        mask &= roughness(as_float(image).mean(-3), sigma_px) >= settings.min_roughness
    return mask


def band_positions(wanted: Sequence[str], roles: Sequence[str]) -> list[int]:
    """Where a model's bands are in an image."""
    if all(role and role in roles for role in wanted):
        return [roles.index(role) for role in wanted]
    if len(wanted) == len(roles) and not any(wanted):
        return list(range(len(roles)))
    needed, given = (",".join(role or "unnamed" for role in names) for names in (wanted, roles))
    raise InputError(
        f"the model needs the bands [{needed}], and the image has [{given}]; "
        "name them with bands=, or fit a model on these bands."
    )
