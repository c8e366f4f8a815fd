"""The network's start: a ResNet-18 that has learnt from ImageNet (Wightman et al. 2021)."""

import safetensors.torch
from huggingface_hub import hf_hub_download

from treegpu.detect.methods.learned.general.network import Convolution, CrownNet

REPOSITORY = "timm/resnet18.a1_in1k"


def _timm_names() -> dict[str, tuple[str, str]]:
    """For each of our convolutions, timm's names for it and for its batch normalisation."""
    names = {"stem": ("conv1", "bn1")}
    for stage in (1, 2, 3):
        for block in (0, 1):
            ours, theirs = f"stage{stage}.{block}", f"layer{stage}.{block}"
            names[f"{ours}.first"] = f"{theirs}.conv1", f"{theirs}.bn1"
            names[f"{ours}.second"] = f"{theirs}.conv2", f"{theirs}.bn2"
            if stage > 1 and block == 0:
                names[f"{ours}.shortcut"] = f"{theirs}.downsample.0", f"{theirs}.downsample.1"
    return names


def pretrained_network() -> CrownNet:
    """A network to train, with a random feature pyramid."""
    stored = safetensors.torch.load_file(hf_hub_download(REPOSITORY, "model.safetensors"))
    network = CrownNet(batch_norm=True)
    for name, (conv_name, norm_name) in _timm_names().items():
        weight = stored[f"{conv_name}.weight"]
        outputs, inputs, side, _ = weight.shape
        source = Convolution(inputs, outputs, side, 1, batch_norm=True)
        norm = {f"norm.{key}": stored[f"{norm_name}.{key}"] for key in source.norm.state_dict()}
        source.load_state_dict({"conv.weight": weight, **norm})
        target = network.get_submodule(name)
        if target.conv.bias is None:
            target.load_state_dict(source.state_dict())
        else:
            target.conv.load_state_dict(dict(zip(("weight", "bias"), source.folded(), strict=True)))
    return network
