import shutil

import pandas as pd
import pytest
import yaml

from treegpu import synthetic
from treegpu.accuracy.sweeps import SweepTable
from treegpu.config.commands import Srm
from treegpu.config.sweeps import Sweep, plan
from treegpu.jobs.demo import write_scene
from treegpu.ops.devices import device_for


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    scene = synthetic.draw_scene((64, 64), scale=2, pixel_size_m=1)
    return write_scene(tmp_path_factory.mktemp("small") / "a, b [é]", scene)


def table(run):
    return pd.read_csv(run.out / "sweep.csv")


def test_a_sweep_has_a_folder_a_job_and_a_row_for_each_failure(
    treegpu, small, tmp_path, monkeypatch
):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    run = treegpu(
        "srm", "-m", **small, srm__lam="0.1,0.8,1.5", srm__max_sweeps="100,1", out=tmp_path / "x,y"
    )
    rows = table(run)
    assert rows.error.notna().tolist() == [False, True, False, True, True, True]
    assert "still changing" in rows.error[1]
    assert "srm.lam=1.5" in rows.error[4]
    assert {p.name for p in run.out.iterdir()} == {
        "0",
        "2",
        "sweep.csv",
        "report.html",
        "summary.json",
        "config.yaml",
    }
    assert not list((tmp_path / "cwd").iterdir())
    assert run.summary["best"][0]["setting"]["srm.lam"] == 0.8
    assert yaml.safe_load((run.out / "2/config.yaml").read_text())["out"] == str(run.out / "2")
    assert rows.kappa[2] == pytest.approx(treegpu("srm", **small).summary["accuracy"]["kappa"])

    batch = treegpu("srm", "--batch", "--config", str(run.out / "config.yaml"))
    shared = table(batch).columns
    pd.testing.assert_frame_equal(table(batch), rows[shared], rtol=1e-3)
    treegpu("srm", "--batch", **small, seed="range(2)", out=run.out, overwrite=True)
    assert not (run.out / "0").exists()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_batchs_table(treegpu, small, launcher):
    keys = {**small, "srm__t0": "0,0.3"}
    launched = table(treegpu("srm", "-m", f"hydra/launcher={launcher}", **keys))
    assert launched.energy[0] > launched.energy[1]
    assert launched.energy.tolist() == pytest.approx(
        table(treegpu("srm", "--batch", **keys)).energy, rel=1e-4
    )


def test_finished_jobs_survive_a_launcher_that_dies(treegpu, small, monkeypatch):
    launch = Sweep.launch

    def dying(sweep, task, scratch):
        def first_only(config):
            if config.seed:
                raise RuntimeError("node lost")
            task(config)

        launch(sweep, first_only, scratch)

    monkeypatch.setattr(Sweep, "launch", dying)
    run = treegpu("srm", "-m", **small, seed="0,1")
    assert "node lost" in table(run).error[1]
    assert (run.out / "0/classes.tif").exists()


def test_the_slurm_config_asks_for_a_gpu():
    from hydra import compose

    from treegpu.config.compose import hydra_for

    with hydra_for(Srm, None):
        launcher = compose(
            "config", ["hydra/launcher=slurm"], return_hydra_config=True
        ).hydra.launcher
    assert launcher.gpus_per_node == 1
    assert launcher._target_.endswith("SlurmLauncher")


def test_paths_presets_and_groups_can_be_swept(small, tmp_path):
    other = shutil.copy(small["image"], tmp_path / "b.tif")
    words = [
        f"image={small['image']},{other}",
        "training=t",
        "preset=parkland,vineyard",
        "covariance_factor={a:0.5,b:2},{a:1}",
        "srm.lam=0.3",
    ]
    configs = [job.config for job in plan(Srm, words).jobs]
    assert [c.image for c in configs] == [small["image"]] * 4 + [str(other)] * 4
    assert [(c.srm.scale, c.srm.lam) for c in configs[:4:2]] == [(5, 0.3), (4, 0.3)]
    assert [c.covariance_factor for c in configs[:2]] == [{"a": 0.5, "b": 2}, {"a": 1}]


def test_jobs_are_dealt_over_the_gpus():
    assert [device_for("auto", number, 2) for number in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert [device_for(*case) for case in (("cpu", 1, 2), ("cuda:0", 1, 2), ("auto", 1, 0))] == [
        "cpu",
        "cuda:0",
        "auto",
    ]


def test_energies_are_ranked_only_at_equal_weights():
    energies = {
        (0.5, 1): (0.70, 0.72),
        (0.5, 4): (0.60, 0.80),
        (0.9, 1): (0.1, 0.1),
        (0.9, 4): (0.2, 0.3),
    }
    rows = [
        {"srm.lam": lam, "srm.t0": t0, "seed": seed, "lam": lam, "energy": energy, "error": ""}
        for (lam, t0), own in energies.items()
        for seed, energy in enumerate(own)
    ]
    measure, best = SweepTable(["srm.lam", "srm.t0", "seed"], rows).best()
    assert measure == "energy"
    assert [(own.values["srm.lam"], own.values["srm.t0"]) for own in best] == [(0.5, 4), (0.9, 1)]
    assert (best[0].mean, best[0].std) == pytest.approx((0.7, 0.02**0.5))


def test_sweeps_that_cannot_run_are_refused_whole(treegpu, small):
    for change, message in [
        ({"image": "none.tif", "seed": "0,1"}, "every job failed"),
        ({"srm__lam": "2,3"}, "out of range"),
        ({"seed": "range(1000000000)"}, "10,000 jobs"),
        ({"srm__lam": "interval(0,1)"}, "cannot be swept"),
        ({"hydra__sweep__dir": "x"}, "with out"),
        ({"hydra/launcher": "jobib"}, "did you mean joblib"),
    ]:
        assert message in treegpu.refuses("srm", "-m", **{**small, **change})
