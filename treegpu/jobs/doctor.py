"""``treegpu doctor``: what is installed, and whether each device computes what the CPU does."""

import platform
import shutil
import warnings
from importlib.metadata import PackageNotFoundError, version

import psutil
import rasterio
import torch

from treegpu import __version__
from treegpu.errors import TreegpuWarning
from treegpu.io.files import first_line
from treegpu.jobs.kernels import difference, kernels
from treegpu.ops.devices import choose_device

_PACKAGES = ("numpy", "rasterio", "geopandas", "hydra-core", "distributed")
_MISMATCH = (
    "Until that is mended, use device=cpu if the CPU passes. Update the NVIDIA driver and torch, "
    "set TREEGPU_COMPILE=0, and run this again; if it still fails, report this output."
)


def examine(asked: str) -> bool:
    """Print the findings for a device, or for all with ``auto``; True if every kernel passes."""
    every = [f"cuda:{k}" for k in range(torch.cuda.device_count())]
    devices = [choose_device(own) for own in (["cpu", *every] if asked == "auto" else [asked])]
    print(f"treegpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(
        f"torch {torch.__version__}, GDAL {rasterio.__gdal_version__}",
        *map(_version, _PACKAGES),
        sep=", ",
    )
    compiler = next(filter(None, map(shutil.which, ("g++", "clang++", "cl"))), None)
    print(f"C++ compiler: {compiler or 'none, so the largest runs on a CPU are not fused'}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TreegpuWarning)
        references = [own.result() for own in kernels(torch.device("cpu"), torch.float64)]
        failed = [own for own in devices if not _passes(own, references)]
    print()
    if not every:
        print(_no_cuda())
    print(
        f"Some kernels failed on {', '.join(map(str, failed))}. {_MISMATCH}"
        if failed
        else "Every kernel passed."
    )
    return not failed


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def _passes(device: torch.device, references: list[torch.Tensor]) -> bool:
    if device.type == "cuda":
        own = torch.cuda.get_device_properties(device)
        name, memory = own.name, own.total_memory
    else:
        name, memory = f"{torch.get_num_threads()} threads", psutil.virtual_memory().total
    print(f"\n{device}: {name}, {memory / 1e9:.0f} GB. Differences from the CPU in float64:")
    try:
        checks, passed = kernels(device, torch.float32), True
    except RuntimeError as error:
        print(f"  FAILED to compute at all: {first_line(error)}")
        return False
    for kernel, reference in zip(checks, references, strict=True):
        try:
            gap = difference(kernel.result(), reference)
            verdict = f"{gap:.0e}  " + ("ok" if gap <= kernel.tolerance else "MISMATCH")
        except Exception as error:  # One broken kernel must not hide the state of the others.
            verdict = f"FAILED: {first_line(error)}"
        print(f"  {kernel.name:26}{verdict}", flush=True)
        passed &= verdict.endswith("  ok")
    return passed


def _no_cuda() -> str:
    if torch.version.cuda is None:
        return (
            "No CUDA: this torch is a CPU build. treegpu works without it; for an NVIDIA GPU, "
            "install a CUDA build of torch."
        )
    return (
        f"No CUDA: torch is built for CUDA {torch.version.cuda} but sees no GPU. Check that "
        "nvidia-smi lists one, that its driver is new enough, and CUDA_VISIBLE_DEVICES."
    )
