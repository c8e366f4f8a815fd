import json
from pathlib import Path

import pytest

from treegpu import InputError
from treegpu.io import output


def write(out, text, names=("a.txt",), **options):
    with output.staged(out, **{"overwrite": True, **options}) as folder:
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)
        (folder / "summary.json").write_text(json.dumps({"files": output.files_of(folder)}))


def contents(out):
    return {p.relative_to(out).as_posix(): p.is_file() and p.read_text() for p in out.rglob("*")}


def test_a_result_is_replaced_only_on_request_and_other_files_stay(tmp_path):
    write(tmp_path, "old", ["a.txt", "job/b.txt", "input.txt"])
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite=true"):
        write(tmp_path, "new", overwrite=False)
    write(tmp_path, "new", inputs=[tmp_path / "input.txt"])
    found = contents(tmp_path)
    del found["summary.json"]
    assert found == {"a.txt": "new", "notes.txt": "mine", "input.txt": "old"}


def test_a_users_file_of_the_same_name_is_not_replaced_unasked(tmp_path):
    (tmp_path / "a.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds a\.txt"):
        write(tmp_path, "new", overwrite=False)
    assert contents(tmp_path) == {"a.txt": "mine"}


def test_a_failed_job_leaves_no_folders(tmp_path):
    with pytest.raises(ZeroDivisionError), output.staged(tmp_path / "a" / "b", overwrite=False):
        raise ZeroDivisionError
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("moves", range(6))
def test_a_failure_at_any_move_keeps_the_earlier_result(tmp_path, monkeypatch, moves, killed):
    write(tmp_path, "old", ["a.txt", "b.txt"])
    before, calls, replace = contents(tmp_path), iter(range(100)), Path.replace

    def failing(source, target):
        if next(calls) == moves:
            if killed:
                monkeypatch.setattr(output, "_roll_back", lambda out: None)
            raise OSError
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(OSError, match=r"^$"):
        write(tmp_path, "new", ["a.txt", "c.txt"])
    monkeypatch.undo()
    if killed:
        with pytest.raises(InputError, match="holds a result"):
            write(tmp_path, "next", overwrite=False)
    assert contents(tmp_path) == before


def test_a_second_run_into_one_folder_is_refused(tmp_path):
    with output.staged(tmp_path, overwrite=True) as folder:
        (folder / "a.txt").write_text("first")
        with pytest.raises(InputError, match="in use"):
            write(tmp_path, "second")
    assert contents(tmp_path) == {"a.txt": "first"}
