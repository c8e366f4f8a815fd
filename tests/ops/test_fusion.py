from functools import partial
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import random_problem
from treegpu import TreegpuWarning, srm, water
from treegpu.ops import replay
from treegpu.ops.fusion import Fused
from treegpu.water import stability


@pytest.mark.parametrize(
    ("asked", "fused"), [("auto", [0, 0, 1, 1]), ("0", [0] * 4), ("1", [1] * 4)]
)
def test_a_step_is_fused_once_its_work_repays_that(monkeypatch, asked, fused):
    monkeypatch.setenv("TREEGPU_COMPILE", asked)
    monkeypatch.setattr(torch, "compile", lambda _: torch.ones_like)
    step = Fused(torch.zeros_like, 25)
    assert [int(step(torch.ones(10))[0]) for _ in fused] == fused


def test_without_a_compiler_the_eager_step_serves(monkeypatch):
    def missing(_):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda _: missing)
    step = Fused(torch.neg, 0)
    with pytest.warns(TreegpuWarning, match="goes on unfused"):
        assert step(torch.ones(1)) == -1
    assert step(torch.ones(1)) == -1


def test_the_wind_profile_traces_whole_and_gives_the_same(monkeypatch, device):
    air, skin = water.Air(300, 1500, 9e4, 3, 9, 9), torch.linspace(299, 320, 50, device=device)
    solve, step = (
        partial(water.sebs, skin, 400, air, water.Canopy(1, 0.5, 2)),
        stability._wind_integral,
    )
    usual = solve().sensible_w_m2
    monkeypatch.setenv("TREEGPU_COMPILE", "1")
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager", fullgraph=True))
    monkeypatch.setattr(step, "compiled", None)
    torch.testing.assert_close(solve().sensible_w_m2, usual)
    assert step.compiled not in (None, step.step)


def test_a_replayed_step_sees_new_arguments_and_keeps_old_results(monkeypatch):
    def capture(step, device):
        result = torch.empty(())
        return SimpleNamespace(replay=lambda: result.copy_(step())), result

    monkeypatch.setattr(replay, "_capture", capture)
    total = torch.zeros(())
    step = replay.Replay(lambda own: total.add_(own) * 1, torch.device("cuda"))
    assert torch.stack([step(torch.tensor(k)) for k in range(7)]).tolist() == [
        0,
        1,
        3,
        6,
        10,
        15,
        21,
    ]
    assert step._graph is not None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_graphs_leave_the_samplers_result_as_it_is(monkeypatch):
    statistics, image, pan = random_problem(1, fine=(6, 8))
    solve = partial(srm.super_resolve, image.cuda(), statistics, pan=pan)
    usual = solve(settings=srm.SrmSettings(solver="gibbs"))
    monkeypatch.setattr(replay, "_WARM_CALLS", 10**9)
    assert torch.equal(solve(settings=srm.SrmSettings(solver="gibbs")).labels, usual.labels)
