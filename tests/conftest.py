import json
from types import SimpleNamespace

import pytest
import torch

from benchmarks import shared as shared_files
from treegpu import srm, synthetic
from treegpu.cli import main
from treegpu.jobs.demo import write_scene

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def lazy():
    from torch._lazy import ts_backend

    ts_backend.init()
    return torch.device("lazy")


@pytest.fixture(scope="session")
def data():
    if not shared_files.ROOT.is_dir():
        pytest.skip("TREEGPU_SHARED does not name the folder of real data and baselines")
    return shared_files.ROOT / "data"


@pytest.fixture(scope="session")
def baseline(data):
    return shared_files.srm_baseline()


@pytest.fixture(scope="session")
def scene():
    return synthetic.draw_scene((48, 60), seed=3)


@pytest.fixture(scope="session")
def statistics(scene):
    return srm.estimate_statistics(*scene.samples())


@pytest.fixture(scope="session")
def files(scene, tmp_path_factory):
    """The drawn scene on disk, as the keys of ``srm``."""
    return write_scene(tmp_path_factory.mktemp("scene"), scene)


@pytest.fixture
def treegpu(tmp_path, capfd):
    """Run the command in this process; keywords are its keys, with ``__`` for a dot."""
    numbers = iter(range(1000))

    def call(*words, **keys):
        keys.setdefault("out", tmp_path / f"out{next(numbers)}")
        pairs = [f"{k.replace('__', '.')}={v}" for k, v in keys.items() if v is not None]
        code = main([*words, *pairs])
        stdout, stderr = capfd.readouterr()
        return SimpleNamespace(code=code, stdout=stdout, stderr=stderr, out=keys["out"])

    def run(*words, **keys):
        result = call(*words, **keys)
        assert result.code == 0, result.stderr
        result.summary = json.loads((result.out / "summary.json").read_text(encoding="utf-8"))
        return result

    def refuses(*words, **keys):
        """The one line with which the command stops, having written nothing."""
        before = sorted(tmp_path.rglob("*"))
        result = call(*words, **keys)
        assert result.code == 2
        assert len(result.stderr.splitlines()) == 1, result.stderr
        assert sorted(tmp_path.rglob("*")) == before
        return result.stderr

    run.call, run.refuses = call, refuses
    return run
