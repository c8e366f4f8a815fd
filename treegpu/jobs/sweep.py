"""``treegpu COMMAND -m``: a folder for each job, and one table and report for them all."""

import json
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from treegpu.accuracy.sweeps import Row
from treegpu.config.commands import Command
from treegpu.config.compose import checked
from treegpu.config.sweeps import Sweep
from treegpu.errors import InputError, TreegpuError, warn
from treegpu.io.files import first_line, write_json
from treegpu.io.tables import write_csv
from treegpu.jobs.run import Outcome, Run, execute
from treegpu.jobs.sweep_batch import run_as_batch
from treegpu.jobs.sweep_table import row_of, tabulate
from treegpu.ops.devices import device_for
from treegpu.report.sweep import sweep_page


def run_sweep(sweep: Sweep, *, batch: bool, quiet: bool = False) -> dict[str, Any]:
    """Run every job, through Hydra's launcher or as batches in this process."""

    def whole(_: Command, run: Run) -> Outcome:
        with run.stage("solve"), run.progress("Sweeping", "job", len(sweep.jobs)) as tick:
            found = run_as_batch(sweep, tick) if batch else _launch(sweep, run.folder, tick)
        for message in dict.fromkeys(w for row in found.values() for w in row.pop("warnings", ())):
            warn(message)
        rows = [found.get(k, {"error": job.error}) for k, job in enumerate(sweep.jobs)]
        failed = [row["error"] for row in rows if row.get("error")]
        if len(failed) == len(rows):
            raise InputError(f"every job failed; the first because {failed[0]}")
        if failed:
            warn(f"{len(failed)} of {len(rows)} jobs failed; sweep.csv says why.")
        table = tabulate([job.swept for job in sweep.jobs], rows)
        write_csv(
            run.folder / "sweep.csv", list(table.rows[0]), [list(r.values()) for r in table.rows]
        )
        measure, best = table.best()
        ranked = [{"setting": own.values, measure: own.mean, "std": own.std} for own in best]
        summary = {"jobs": len(rows), "failed": len(failed), "best": ranked}
        return Outcome(summary, sweep_page(table, linked=not batch))

    swept = {key: [job.swept[key] for job in sweep.jobs] for key in sweep.jobs[0].swept}
    values = {key: list({repr(v): v for v in own}.values()) for key, own in swept.items()}
    return execute(
        sweep.config,
        whole,
        quiet=quiet,
        swept=values,
        others=[j.config for j in sweep.jobs if j.config],
    )


def _launch(sweep: Sweep, folder: Path, tick: Callable[[], object]) -> dict[int, Row]:
    scratch = folder.absolute() / ".launcher"
    scratch.mkdir()
    lost = "the launcher did not run it"
    with _watching(scratch, tick):
        try:
            sweep.launch(partial(_task, sweep.kind, folder.absolute(), scratch), scratch)
        except Exception as error:  # A job that a cluster killed must not cost the finished ones.
            lost = f"its launcher failed ({first_line(error)})"
    rows = {}
    for number in range(len(sweep.jobs)):
        file = scratch / f"{number}.json"
        rows[number] = json.loads(file.read_text("utf-8")) if file.exists() else {"error": lost}
        if rows[number].get("error"):
            shutil.rmtree(folder / str(number), ignore_errors=True)
    shutil.rmtree(scratch)
    return rows


def _task(kind: type[Command], folder: Path, scratch: Path, composed: DictConfig) -> None:
    """Run one job, possibly in another process or on another machine, and leave its row."""
    number = HydraConfig.get().job.num
    try:
        config = checked(kind, composed)
        device = device_for(config.device, number, torch.cuda.device_count())
        config = replace(config, device=device, out=str(Path(config.out or "", str(number))))
        row = row_of(execute(config, folder=folder / str(number), quiet=True))
    except TreegpuError as error:
        row = {"error": str(error)}
    except Exception as error:
        row = {"error": f"{type(error).__name__}: {first_line(error)}"}
    write_json(scratch / f"{number}.part", row)
    (scratch / f"{number}.part").replace(scratch / f"{number}.json")


@contextmanager
def _watching(scratch: Path, tick: Callable[[], object]) -> Iterator[None]:
    """Tick for each row that appears, since launchers report nothing until they end."""
    stop = threading.Event()

    def watch() -> None:
        seen = 0
        while not stop.wait(0.5):
            for _ in range(len(list(scratch.glob("*.json"))) - seen):
                seen += 1
                tick()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
