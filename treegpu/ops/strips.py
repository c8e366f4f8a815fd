"""Images stored as sixteen interleaved horizontal strips.

A depthwise convolution is fastest with sixteen channels last, whereas a softmax over a few classes
is fastest with the classes first. Making the strips the channels gives both without a transpose.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from treegpu.ops.devices import chunk_numbers, chunks

LANES = 16


@dataclass(frozen=True)
class Strips:
    """The layout of a ``rows`` by ``cols`` image in strips of ``height`` rows."""

    rows: int
    cols: int
    height: int

    @property
    def size(self) -> int:
        """Length of a folded image, padding included."""
        return self.height * self.cols * LANES

    def fold(self, image: Tensor, fill: float = 0) -> Tensor:
        """``(..., rows, cols)`` to ``(..., size)``, with ``fill`` below the last row."""
        padded = F.pad(image, (0, 0, 0, self.height * LANES - self.rows), value=fill)
        lead = image.shape[:-2]
        return padded.reshape(*lead, LANES, -1).transpose(-1, -2).reshape(*lead, -1)

    def unfold(self, folded: Tensor) -> Tensor:
        """The inverse of :meth:`fold`."""
        lead = folded.shape[:-1]
        image = folded.reshape(*lead, -1, LANES).transpose(-1, -2).reshape(*lead, -1, self.cols)
        return image[..., : self.rows, :]

    def position(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Row and column of indices into a folded image."""
        place = index // LANES
        row = place // self.cols
        return row + (index - place * LANES) * self.height, place - row * self.cols

    def correlate(self, folded: Tensor, kernel: Tensor, out: Tensor | None = None) -> Tensor:
        """Correlate with an odd, square kernel of radius at most ``height``; zero outside."""
        radius = len(kernel) // 2
        out = torch.empty_like(folded) if out is None else out
        shape = (-1, self.height, self.cols, LANES)
        weight = kernel.repeat(LANES, 1, 1, 1)
        step = max(1, chunk_numbers(folded.device) // self.size)
        images, results = folded.reshape(shape), out.view(shape)
        for part in chunks(len(images), step):
            strips = images[part]
            above = F.pad(strips[:, -radius:, :, :-1], (1, 0))
            below = F.pad(strips[:, :radius, :, 1:], (0, 1))
            padded = torch.cat([above, strips, below], 1).permute(0, 3, 1, 2)
            summed = F.conv2d(padded, weight, padding=(0, radius), groups=LANES)
            results[part].copy_(summed.permute(0, 2, 3, 1))
        return out
