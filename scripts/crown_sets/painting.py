"""Brushes for drawn scenes. Images are ``(H, W, 3)`` from 0 to 1, and lengths are in pixels."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage


def noise(random: Generator, side: int, grain_px: float, slope: float = 1.0) -> np.ndarray:
    """``(side, side)`` of unit variance. Patches up to ``grain_px`` grow with their size."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    spectrum = np.fft.rfft2(random.standard_normal((side, side)))
    field = np.fft.irfft2(spectrum / (frequency + 1 / grain_px) ** slope, (side, side))
    return ((field - field.mean()) / field.std()).astype(np.float32)


def axes(side: int, angle: float, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's position along and across a direction, from a centre."""
    row, col = np.ogrid[:side, :side]
    row, col = (
        (row + 0.5 - centre[0]).astype(np.float32),
        (col + 0.5 - centre[1]).astype(np.float32),
    )
    cosine, sine = float(np.cos(angle)), float(np.sin(angle))
    return row * cosine + col * sine, col * cosine - row * sine


def edge(depth_px: np.ndarray) -> np.ndarray:
    """A shape's opacity, from how far each pixel lies inside it."""
    return np.clip(depth_px + 0.5, 0, 1).astype(np.float32)


def paint(image: np.ndarray, colour: np.ndarray, opacity: np.ndarray) -> None:
    """Lay a colour, or an image, over the image."""
    image += opacity[..., None] * (colour - image)


def colour_near(random: Generator, palette: list[tuple[int, int, int]]) -> np.ndarray:
    """A blend of a palette's colours, a little lighter or darker and a little tinted."""
    first, second = np.array(palette)[random.integers(len(palette), size=2)] / 255
    blend = first + random.uniform(0, 0.4) * (second - first)
    return (blend * np.exp(random.normal(0, 0.15) + random.normal(0, 0.04, 3))).astype(np.float32)


def cast(opacity: np.ndarray, offset_px: np.ndarray, solid: bool) -> np.ndarray:
    """A shape's shadow. That of a ``solid`` one, such as a house, begins at its foot."""
    shares = np.linspace(0.2 if solid else 0.6, 1, 4 if solid else 2)
    shifted = [ndimage.shift(opacity, np.round(share * offset_px), order=0) for share in shares]
    return np.max(shifted, 0)
