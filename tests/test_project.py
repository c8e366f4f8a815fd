import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("treegpu/**/*.py")
}
LAYERS = [
    {"errors"}, {"ops", "settings"}, {"accuracy", "shapes"},
    {"srm", "detect", "green", "water", "synthetic"}, {"io"},
    {"report", "config", "tiling"}, {"jobs"}, {"cli"}, {"__main__", "__init__"},
]  # fmt: skip


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("treegpu"):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (own if own in MODULES else node.module for own in named)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("treegpu"))


def test_imports_run_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    graph = {name: set(imports(path)) - {"treegpu"} for name, path in MODULES.items()}
    for name, used in graph.items():
        own = f"{name}.__init__".split(".")[1]
        for other in used:
            assert other.split(".")[1] == own or level[other.split(".")[1]] < level[own], (
                name,
                other,
            )
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("words", [["--help"], ["et", "--help"]])
def test_help_loads_nothing_heavy(words):
    code = f"import sys, treegpu.cli; treegpu.cli.main({words}); print(*sys.modules)"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "usage" in printed.stdout or "example" in printed.stdout
    assert not {"torch", "numpy", "rasterio"} & set(printed.stdout.split())
