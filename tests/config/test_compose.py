import subprocess
import sys

import pytest

from treegpu import InputError
from treegpu.cli import main
from treegpu.config.commands import COMMANDS, Demo, Srm
from treegpu.config.compose import compose_one, presets
from treegpu.config.stored import write_config

NEEDED = ["image=a.tif", "training=b.gpkg"]


@pytest.mark.parametrize(
    "name",
    ["my files/été.tif", "a,b.tif", "[2020] (x).tif", "a=b.tif", "~draft.tif", "it's.tif", "123",
     "C:\\data\\", "${HOME}.tif", "a\\${b}", "true", "a: #b"],
)  # fmt: skip
def test_awkward_paths_work_unquoted_and_survive_storage(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = compose_one(Srm, [f"image={name}", "training=b.gpkg"])
    assert config.image == name
    write_config(tmp_path / "config.yaml", config)
    assert compose_one(Srm, [], "config.yaml").image == str(tmp_path / name)


def test_names_may_hold_accents_and_spaces():
    words = ["tree_classes=[forêt,old trees,2]", "merge={grün:[a,b c]}", "class_column=Klasse ä"]
    config = compose_one(Srm, NEEDED + words)
    assert config.tree_classes == ("forêt", "old trees", "2")
    assert config.merge == {"grün": ("a", "b c")}
    assert config.class_column == "Klasse ä"


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("srm.lamm=0.5", "did you mean srm.lam?"),
        ("+trainng=a", "did you mean training?"),
        ("t_upd=0.5", "did you mean srm.t_upd?"),
        ("srm=4", "such as srm.scale"),
        ("srm.lam=1", "srm.lam=1.0 is out of range"),
        ("srm.lam=-0.1", "less than 1"),
        ("srm.lam=nan", "out of range"),
        ("srm.lam=0,5", "decimals with a point"),
        ("srm.lam=high", "give a number"),
        ("srm.lam=[1", "cannot be parsed"),
        ("srm.window=4", "or four"),
        ("srm.scale=1000", "choose 1 to 20"),
        ("srm.solver=gibs", "give fast or gibbs"),
        ("seed=1.5", "whole number"),
        ("overwrite=maybe", "true or false"),
        ("preset=vinyard", "did you mean vineyard?"),
        ("pan=", "has no value"),
        ("pan.tif", "key=value"),
        ("statistics=s.json", "either training or statistics"),
    ],
)
def test_mistakes_name_their_remedy(word, message):
    with pytest.raises(InputError) as error:
        compose_one(Srm, [*NEEDED, word])
    assert message in str(error.value)


@pytest.mark.parametrize("preset", presets(Demo))
def test_presets_compose_and_yield_to_overrides(preset):
    settings = compose_one(Demo, ["srm.lam=0.123", f"preset={preset}"]).srm
    assert settings.lam == 0.123
    assert settings.t0 is not None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("srm:\n  lamb: 0.5", "did you mean srm.lam"),
        ("format: 3", "upgrade treegpu"),
        ("command: srm", "run treegpu srm"),
        ("seed: 1\nseed: 2", "not valid YAML"),
        ("- a", "no settings"),
    ],
)
def test_a_faulty_stored_config_is_refused(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        compose_one(Demo, [], str(tmp_path / "a.yaml"))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_an_example_that_composes(name, capsys):
    assert main([name, "--help"]) == 0
    example = capsys.readouterr().out.split("example:\n")[1].splitlines()[0].split()
    assert compose_one(COMMANDS[name], example[2:]).name == example[1]


def test_help_needs_no_torch_and_the_library_no_hydra():
    for code, absent in (
        ("import treegpu.cli as c; c.main(['srm', '-h'])", "torch"),
        ("import treegpu.srm", "hydra"),
    ):
        check = f"{code}; import sys; sys.exit({absent!r} in sys.modules)"
        assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0
