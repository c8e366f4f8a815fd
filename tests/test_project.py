import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from treegpu.config.commands import COMMANDS
from treegpu.config.sweeps import plan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    {"errors"}, {"ops", "settings"}, {"accuracy", "shapes"},
    {"srm", "detect", "green", "water", "synthetic"}, {"io"},
    {"report", "config", "tiling"}, {"jobs"}, {"cli"}, {"__main__", "__init__"},
]  # fmt: skip


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_imports_run_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in ROOT.glob("treegpu/**/*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("treegpu"):
                used = (node.module.split(".")[1:] or [alias.name for alias in node.names])[0]
                assert used in (own, "__version__") or level[used] < level[own], (path, used)


@pytest.mark.filterwarnings("ignore::treegpu.TreegpuWarning")
def test_the_python_examples_run(capsys):
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")), {})
    assert "torch.Size([2, 192, 192])" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_compose(page):
    for target, anchor in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in file.read_text("utf-8").lower()
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "treegpu" and not {"COMMAND", "--config"} & set(words):
            sweep = plan(COMMANDS[words[1]], [word for word in words[2:] if word[0] != "-"])
            assert not any(job.error for job in sweep.jobs)


def test_the_readmes_picture_is_drawn(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/figures.py", tmp_path], check=True)
    assert (tmp_path / "demo.jpg").stat().st_size > 50_000
