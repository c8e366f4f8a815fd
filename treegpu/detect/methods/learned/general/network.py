"""The first three stages of a ResNet-18 and a small feature pyramid, from RGB to maps of crowns."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

# The maps have one cell for this many pixels a side, and the coarsest stage one for GRAIN_PX.
CELL_PX = 4
GRAIN_PX = 16
CANOPY_CELL_PX = 2
FINE_CHANNELS = 64

# The output's channels. The canopy's four are the quarters of a cell.
HEAT, QUALITY, OFFSET, SIZE, CANOPY = 0, 1, slice(2, 4), slice(4, 6), slice(6, 10)
_OUTPUTS = 10
_OFFSET_UNIT_PX, _SIZE_UNIT_PX = 8.0, 24.0
_HEAT_PRIOR_LOG_ODDS = -2.5

# Brightness is taken relative to its mean over this many grains a side.
_EXPOSURE_GRAINS = 7
# The working pixel for images that are at least as fine.
FINEST_PIXEL_M = 0.16


def working_pixel_m(image_pixel_m: float, finest_m: float = FINEST_PIXEL_M) -> float:
    """The pixel size that an image is resampled to.

    It grows slowly with a coarse image's pixel, as enlarging such an image further adds only time.
    """
    return finest_m * max(image_pixel_m / finest_m, 1) ** (1 / 3)


def normalize(images: Tensor) -> Tensor:
    """The network's input, from ``(B, 3, H, W)`` RGB whose sides are multiples of ``GRAIN_PX``.

    Values are divided by the mean brightness around them. So the result is the same in any unit,
    and does not depend on the rest of the scene. NaN becomes 0, as the padding is.
    """
    brightness = images.mean(1, keepdim=True)
    valid = brightness.isfinite()
    sums = torch.cat([torch.where(valid, brightness, 0), valid.to(images.dtype)], 1)
    sums = functional.avg_pool2d(sums, GRAIN_PX)
    sums = functional.avg_pool2d(sums, _EXPOSURE_GRAINS, 1, _EXPOSURE_GRAINS // 2)
    exposure = (sums[:, :1] / sums[:, 1:].clamp(min=1e-9)).clamp_(min=1e-20)
    exposure = functional.interpolate(exposure, scale_factor=GRAIN_PX, mode="bilinear")
    toned = (images / (2 * exposure)).clamp_(min=0).tanh_()
    inputs = toned.sub_(0.45).div_(0.15).nan_to_num_(0).mul_(valid)
    return inputs.contiguous(memory_format=torch.channels_last)


def cell_centres(cells: int, cell_px: int, device: torch.device) -> Tensor:
    """The positions in pixels of the centres of a row of cells."""
    return (torch.arange(cells, device=device) + 0.5) * cell_px


def cell_boxes(maps: Tensor) -> tuple[Tensor, Tensor]:
    """The crown that each cell of ``(B, 10, h, w)`` maps sees itself in.

    Returns:
        The box's centre and its size, each ``(B, 2, h, w)`` in pixels: down, then across.
    """
    rows, cols = (cell_centres(side, CELL_PX, maps.device) for side in maps.shape[2:])
    cells = torch.stack(torch.meshgrid(rows, cols, indexing="ij"))
    size = _SIZE_UNIT_PX * maps[:, SIZE].clamp(-3, 2.5).exp()
    return cells + _OFFSET_UNIT_PX * maps[:, OFFSET], size


def canopy_log_odds(maps: Tensor) -> Tensor:
    """``(B, 2 h, 2 w)``: whether each place lies on any crown."""
    # This is pixel_shuffle, which the lazy device gets wrong.
    count, _, rows, cols = maps.shape
    quarters = maps[:, CANOPY].reshape(count, 2, 2, rows, cols)
    return quarters.permute(0, 3, 1, 4, 2).reshape(count, 2 * rows, 2 * cols)


class Convolution(nn.Module):
    """A convolution that keeps the image's extent, with or without batch normalisation."""

    def __init__(self, inputs: int, outputs: int, side: int, stride: int, batch_norm: bool) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, side, stride, side // 2, bias=not batch_norm)
        self.norm = nn.BatchNorm2d(outputs, momentum=0.03) if batch_norm else nn.Identity()

    def forward(self, values: Tensor) -> Tensor:
        return self.norm(self.conv(values))

    def folded(self) -> tuple[Tensor, Tensor | None]:
        """The weight and bias of the one convolution that does the same."""
        norm = self.norm
        if not isinstance(norm, nn.BatchNorm2d):
            return self.conv.weight, self.conv.bias
        assert norm.running_mean is not None
        assert norm.running_var is not None
        statistics = norm.running_mean, norm.running_var, norm.eps
        return fuse_conv_bn_weights(self.conv.weight, None, *statistics, norm.weight, norm.bias)


class ResidualBlock(nn.Module):
    """ResNet's basic block (He et al. 2016). One that widens also halves the resolution."""

    def __init__(self, inputs: int, outputs: int, batch_norm: bool) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.first = Convolution(inputs, outputs, 3, stride, batch_norm)
        self.second = Convolution(outputs, outputs, 3, 1, batch_norm)
        self.shortcut = (
            nn.Identity() if stride == 1 else Convolution(inputs, outputs, 1, stride, batch_norm)
        )

    def forward(self, values: Tensor) -> Tensor:
        return self.second(self.first(values).relu_()).add_(self.shortcut(values)).relu_()


class CrownNet(nn.Module):
    """Maps ``(B, 3, H, W)`` normalised images to ``(B, 10, H / 4, W / 4)``.

    The stem and the first stage keep their ImageNet weights, which saves a third of the training's
    time. ``batch_norm`` is for training the rest from ImageNet; stored weights have it folded in.
    """

    def __init__(self, batch_norm: bool = False) -> None:
        super().__init__()

        def stage(inputs: int, outputs: int, batch_norm: bool) -> nn.Sequential:
            first = ResidualBlock(inputs, outputs, batch_norm)
            return nn.Sequential(first, ResidualBlock(outputs, outputs, batch_norm))

        self.stem = Convolution(3, 64, 7, 2, False).requires_grad_(False)
        self.stage1 = stage(64, 64, False).requires_grad_(False)
        self.stage2 = stage(64, 128, batch_norm)
        self.stage3 = stage(128, 256, batch_norm)
        self.lateral3 = Convolution(256, 128, 1, 1, batch_norm)
        self.lateral2 = Convolution(128, 128, 1, 1, batch_norm)
        self.merge2 = Convolution(128, 128, 3, 1, batch_norm)
        self.narrow2 = Convolution(128, 48, 1, 1, batch_norm)
        self.lateral1 = Convolution(64, 48, 1, 1, batch_norm)
        self.merge1 = Convolution(48, 48, 3, 1, batch_norm)
        self.head = Convolution(48, _OUTPUTS, 3, 1, False)
        assert self.head.conv.bias is not None
        with torch.no_grad():
            self.head.conv.weight.mul_(0.1)
            self.head.conv.bias.zero_()[HEAT] = _HEAT_PRIOR_LOG_ODDS

    def fine_features(self, inputs: Tensor) -> Tensor:
        """``(B, 64, H / 4, W / 4)``: the output of the part that does not learn."""
        return self.stage1(functional.max_pool2d(self.stem(inputs), 3, 2, 1).relu_())

    def maps_from(self, fine: Tensor) -> Tensor:
        """The maps, from :meth:`fine_features`."""
        middle = self.stage2(fine)
        coarse = functional.interpolate(self.lateral3(self.stage3(middle)), scale_factor=2)
        middle = self.merge2(self.lateral2(middle).add_(coarse).relu_()).relu_()
        middle = functional.interpolate(self.narrow2(middle), scale_factor=2)
        return self.head(self.merge1(self.lateral1(fine).add_(middle).relu_()).relu_())

    def forward(self, inputs: Tensor) -> Tensor:
        return self.maps_from(self.fine_features(inputs))

    def folded_weights(self) -> dict[str, Tensor]:
        """The weights for a network without batch normalisation that gives the same maps."""
        weights = {}
        for name, module in self.named_modules():
            if isinstance(module, Convolution):
                weight, bias = module.folded()
                assert bias is not None
                weights[f"{name}.conv.weight"] = weight.detach().contiguous().clone()
                weights[f"{name}.conv.bias"] = bias.detach().clone()
        return weights
