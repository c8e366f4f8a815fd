from dataclasses import replace

import pytest
import torch

from treegpu.cli import main
from treegpu.jobs import doctor


def test_every_kernel_passes_and_missing_cuda_is_explained(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("  ok\n") == 20 * (1 + torch.cuda.device_count())
    assert ("No CUDA" in printed) != torch.cuda.is_available()
    assert not list(tmp_path.iterdir())


def test_a_wrong_and_a_broken_kernel_are_named(capsys, monkeypatch):
    usual = doctor.kernels

    def faulty(device, dtype):
        first, second, third, *_ = usual(device, dtype)
        if dtype == torch.float64:
            return [first, second, third]
        return [
            replace(first, run=lambda: 1.01 * first.run()),
            replace(second, run=lambda: 1 / 0),
            third,
        ]

    monkeypatch.setattr(doctor, "kernels", faulty)
    assert main(["doctor", "device=cpu"]) == 1
    printed = " ".join(capsys.readouterr().out.split())
    assert (
        "Sharpening 1e-02 MISMATCH Gaussian filter FAILED: division by zero Scale space" in printed
    )
    assert "Update the NVIDIA driver" in printed


@pytest.mark.parametrize("name", ["Correlation", "Detection by learned", "Segments and rules"])
def test_no_tensor_strays_from_its_device(lazy, name):
    usual, other = (
        next(own for own in doctor.kernels(device, torch.float32) if own.name == name).result()
        for device in (torch.device("cpu"), lazy)
    )
    assert doctor.difference(other, usual) < 1e-4
