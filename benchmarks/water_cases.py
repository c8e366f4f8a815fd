"""SEBS in plain NumPy, the tower's hours, and simulated coregionalised fields."""

import numpy as np
import pandas as pd

from benchmarks import shared
from treegpu import water
from treegpu.water.fao import pressure_at

K, G, CP = 0.4, 9.81, 1005.0


def psi(s: np.ndarray, heat: bool, stable: str = "brutsaert") -> np.ndarray:
    """The stability correction for momentum or heat, as the literature writes it."""
    down, up = np.maximum(-s, 0), np.maximum(s, 0)
    if heat:
        unstable = 0.943 / 0.78 * np.log1p(down**0.78 / 0.33)
    else:
        y, c = np.minimum(down, 0.41**-3), 0.41 * 0.33 ** (1 / 3)
        x = np.cbrt(y / 0.33)
        unstable = np.log1p(y / 0.33) - 3 * c * x + c / 2 * np.log((1 + x) ** 2 / (1 - x + x * x))
        unstable += 3**0.5 * c * (np.arctan((2 * x - 1) / 3**0.5) + np.pi / 6)
    if not up.any():
        return unstable
    if stable == "brutsaert":
        return np.where(s < 0, unstable, -6.1 * np.log(up + (1 + up**2.5) ** 0.4))
    tail = 0.667 * ((up - 5 / 0.35) * np.exp(-0.35 * up) + 5 / 0.35)
    return np.where(s < 0, unstable, -tail - ((1 + 2 * up / 3) ** 1.5 - 1 if heat else up))


def plain_sebs(
    skin: np.ndarray,
    available: np.ndarray,
    air: water.Air,
    canopy: water.Canopy,
    stable: str = "brutsaert",
    tolerance: float = 0.01,
) -> list[np.ndarray]:
    """The first seven fields of ``Fluxes``, by plain iteration in the type of ``skin``."""
    ta, ea, p, u, zu, zt = vars(air).values()
    h, fc, lai = vars(canopy).values()
    rho, virtual = (p - 0.378 * ea) / (287.04 * ta), ta * (1 + 0.61 * 0.622 * ea / (p - 0.378 * ea))
    warmer, z0m, d = skin - ta - 0.0098 * zt, 0.136 * h, 2 * h / 3
    r = 0.32 - 0.264 * np.exp(-15.1 * 0.2 * lai)
    reynolds = (
        0.009 * K * u / np.log((zu - d) / z0m) / (1.327e-5 * 101325 / p * (ta / 273.15) ** 1.81)
    )
    leaves = (
        K * 0.2 / (0.04 * r * np.maximum(1 - np.exp(-0.2 * lai / (4 * r * r)), 1e-30)) * (lai > 0)
    )
    mixed, soil = (
        K * r * 0.136 * 0.71 ** (2 / 3) * np.sqrt(reynolds),
        2.46 * reynolds**0.25 - 2.00148,
    )
    excess = fc**2 * leaves + 2 * fc * (1 - fc) * mixed + (1 - fc) ** 2 * soil
    z0h = z0m * np.exp(-excess)

    def profile(z: float, z0: np.ndarray, inverse: np.ndarray, heat: bool) -> np.ndarray:
        neutral = np.log((z - d) / z0)
        if z <= 120:
            return neutral - psi((z - d) * inverse, heat, stable) + psi(z0 * inverse, heat, stable)
        top = np.maximum(120, 125 * z0m)
        rising = np.log(1000 / top) + psi(top * inverse, heat) - psi(z0 * inverse, heat)
        settled = -(7.6 if heat else 2.2) * np.log1p(1000 * np.maximum(inverse, 0))
        return neutral - np.where(warmer > 0, rising, np.where(inverse < 0, rising, settled))

    inverse, sensible = np.zeros_like(skin), np.full_like(skin, np.inf)
    for _ in range(100 if tolerance >= 0.01 else 2000):
        friction = K * u / profile(zu, z0m, inverse, False)
        before, sensible = (
            sensible,
            rho * CP * K * friction * warmer / profile(zt, z0h, inverse, True),
        )
        inverse = -K * G * sensible / (rho * CP * virtual * friction**3)
        if np.abs(sensible - before).max() < tolerance:
            break
    celsius, obukhov = ta - 273.15, 1 / inverse
    saturated, gamma = 610.8 * np.e ** (17.27 * celsius / (celsius + 237.3)), 0.000665 * p
    inverse = -0.61 * K * G * available / ((2.501 - 0.00237 * celsius) * 1e6 * rho * friction**3)
    resistance = profile(zt, z0h, inverse, True) / (K * friction)
    wet = available - rho * CP * (saturated - ea) / (resistance * gamma)
    wet /= 1 + 4098 * saturated / (celsius + 237.3) ** 2 / gamma
    sensible = np.clip(sensible, wet, available)
    latent = available - sensible
    return [sensible, latent, latent / available, wet, friction, obukhov, excess]


def fields(
    count: int, seed: int = 0, dtype: str = "f4"
) -> tuple[np.ndarray, np.ndarray, water.Canopy]:
    """Ground from 3 K cooler than air at 300 K to 20 K warmer, its energy, and its canopy."""
    draws = np.random.default_rng(seed).random((5, count)).astype(dtype)
    canopy = water.Canopy(
        0.04 + 3.6 * draws[2] ** 2, draws[3], 0.05 + draws[3] * (0.5 + 4 * draws[4])
    )
    return 297 + 23 * draws[0], 250 + 400 * draws[1], canopy


def tower() -> tuple[np.ndarray, np.ndarray]:
    """SEBS's and the measured sensible heat, in the hours with sun and no missing value."""
    table = pd.read_csv(shared.ROOT / "data/tower/fluxes.txt", sep="\t", na_values=[9999, -9999])
    own = {k: v.to_numpy(float) for k, v in table.dropna().query("S_dn > 0 and Rn > G").items()}
    air = water.Air(own["T_A1"], 100 * own["ea"], 1000 * pressure_at(1371), own["u"], 4.3, 4.0)
    canopy = water.Canopy(own["h_C"], own["f_c"], own["LAI"])
    fluxes = water.sebs(own["T_R1"], own["Rn"] - own["G"], air, canopy)
    return fluxes.sensible_w_m2.numpy(), -own["H"]


MODEL = water.Coregionalisation(
    (water.Structure(3, 3, 0, (1.0, -0.06, 0.01)), water.Structure(30, 12, 30, (4.0, -0.16, 0.01)))
)


def simulated(
    seed: int, shape: tuple[int, int], model: water.Coregionalisation = MODEL
) -> np.ndarray:
    """``(2, H, W)`` pixel means of two fields with the model's covariances, by the FFT."""
    rng, size = np.random.default_rng(seed), [2 * side + 256 for side in shape]
    down, across = np.ix_(*(np.fft.fftfreq(side, 2 / side) for side in size))
    total = 0
    for own in model.structures:
        gain = np.sqrt(np.fft.rfft2(own.correlation(down, across)).real.clip(min=0))
        noise = np.fft.irfft2(gain * np.fft.rfft2(rng.normal(size=(2, *size))), size)
        first, cross, second = own.sills
        total += np.tensordot(np.linalg.cholesky([[first, cross], [cross, second]]), noise, 1)
    return block_means(total[:, : 2 * shape[0], : 2 * shape[1]], 2) + np.reshape(
        [300, 0.5], (2, 1, 1)
    )


def block_means(values: np.ndarray, ratio: int) -> np.ndarray:
    rows, cols = values.shape[-2:]
    return values.reshape(*values.shape[:-2], rows // ratio, ratio, cols // ratio, ratio).mean(
        (-3, -1)
    )
