"""What surrounds every job: its device, output folder, timing, warnings and summary."""

import importlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil
import torch
from rasterio.errors import NotGeoreferencedWarning
from tqdm import tqdm

from treegpu import __version__
from treegpu.config.commands import Command
from treegpu.config.stored import write_config
from treegpu.errors import InputError, TreegpuError, TreegpuWarning
from treegpu.io.files import first_line, write_json
from treegpu.io.images import files_behind
from treegpu.io.output import SUMMARY, files_of, staged
from treegpu.io.vector import check_vector_path
from treegpu.ops.devices import choose_device
from treegpu.report.page import Page
from treegpu.settings.schema import leaves
from treegpu.tiling.executors import Task
from treegpu.tiling.store import Arrays, Store, fingerprint
from treegpu.tiling.tiler import Tiler
from treegpu.tiling.windows import Tile

SUMMARY_FORMAT = 1
WORK = ".treegpu-tiles"
_NOT_IN_RESULT = ("out", "overwrite", "device", "workers", "scheduler")


@dataclass(frozen=True)
class Outcome:
    """What a job hands back: its part of the summary, and its report."""

    summary: dict[str, Any]
    page: Page


@dataclass
class Run:
    """A job in progress. It writes its files into ``folder``."""

    folder: Path
    device: torch.device
    tiler: Tiler
    quiet: bool = False
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _told: int = 0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the block's time to a stage."""
        start = time.perf_counter()
        yield
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start

    @contextmanager
    def progress(
        self,
        title: str,
        unit: str,
        total: int | None = None,
        *,
        warn_first: bool = True,
        shown: bool = True,
    ) -> Iterator[Callable[..., None]]:
        """Yield the tick of a progress bar, which appears if the work takes over a second.

        The tick counts one more, or is given the count and the total. Without ``warn_first``,
        warnings wait, as the work may yet refuse an input.
        """
        if warn_first:
            self.tell_warnings()
        # A log file gets a line now and then, and a terminal a live bar.
        interval = 0.1 if sys.stderr.isatty() else 10
        with tqdm(
            desc=title, unit=unit, total=total, delay=1, mininterval=interval, leave=False,
            disable=self.quiet or not shown,
        ) as bar:  # fmt: skip

            def tick(done: int | None = None, due: int | None = None) -> None:
                if due and not bar.total and done:
                    # Resumed work must not count towards the rate.
                    bar.total, bar.n, bar.last_print_n, bar.initial = due, *[done - 1] * 3
                bar.update(1 if done is None else done - bar.n)

            yield tick

    def tiles(
        self, title: str, task: Task, tiles: Sequence[Tile], stage: str = "solve"
    ) -> Iterator[tuple[Tile, Arrays]]:
        """One pass over tiles, under a progress bar. Each of a run's passes needs its own title."""
        with self.progress(
            title, "tile", len(tiles), warn_first=False, shown=len(tiles) > 1
        ) as tick:
            for pair in self.tiler.map(title.lower().replace(" ", "-"), task, tiles, stage):
                yield pair
                tick()

    def tell_warnings(self) -> None:
        """Print new warnings. They wait until the inputs are accepted: a refusal stands alone."""
        if not self.quiet:
            for message in self.warnings[self._told :]:
                print("treegpu: warning:", message, file=sys.stderr)
        self._told = len(self.warnings)


def execute(
    config: Command,
    job: Callable[[Any, Run], Outcome] | None = None,
    *,
    folder: Path | None = None,
    quiet: bool = False,
    swept: dict[str, list[Any]] | None = None,
    others: Sequence[Command] = (),
) -> dict[str, Any]:
    """Run a command and return its summary.

    Args:
        config: Its settings.
        job: What to run instead of the command's own job.
        folder: Where to write for now, if the result moves to ``config.out`` later.
        quiet: Print nothing.
        swept: A sweep's values, for ``config.yaml``.
        others: A sweep's other settings, whose input files must not be removed either.
    """
    start = time.perf_counter()
    device = choose_device(config.device)
    job = job or importlib.import_module(f"treegpu.jobs.{config.name}").run
    out = folder or Path(config.out or "")
    check_vector_path(out, "out")
    keys = [k for k, own in leaves(type(config)).items() if own.metadata["path"] and k != "out"]
    inputs = {Path(path) for own in (config, *others) for k in keys if (path := getattr(own, k))}
    with _explained(out), staged(out, overwrite=config.overwrite, inputs=inputs) as folder:
        config, store, notes = _stored_tiles(config, out, inputs)
        with _tiling(config, store, device) as tiler:
            run = Run(folder, device, tiler, quiet, warnings=notes)
            with _collecting(run.warnings):
                outcome = job(config, run)
        for stage, spent in tiler.seconds.items():
            run.seconds[stage] = run.seconds.get(stage, 0) + spent
        write_config(folder / "config.yaml", config, swept)
        with run.stage("report"):
            settings = (folder / "config.yaml").read_text(encoding="utf-8")
            outcome.page.write(folder / "report.html", run.warnings, settings)
        seconds = {**run.seconds, "total": time.perf_counter() - start}
        tiles = {"computed": tiler.computed, "resumed": tiler.resumed}
        summary = {
            "format": SUMMARY_FORMAT,
            "command": config.name,
            "version": __version__,
            **outcome.summary,
            **({"tiles": tiles} if any(tiles.values()) else {}),
            "device": str(device),
            "seconds": {stage: round(value, 4) for stage, value in seconds.items()},
            "warnings": run.warnings,
            "files": files_of(folder),
        }
        write_json(folder / SUMMARY, summary)
    tiler.store.clear(others=True)
    run.tell_warnings()
    if not quiet:
        for label, value in outcome.page.headlines:
            print(f"{label}: {value}")
        print(f"Report: {out / 'report.html'}")
    return summary


def _stored_tiles(
    config: Command, out: Path, inputs: set[Path]
) -> tuple[Command, Store, list[str]]:
    """The settings to run with, their store of tiles, and what the user should know of the two.

    A run that was begun under the defaults of format 1 is finished under them.
    """
    files = {
        file
        for path in inputs
        for file in files_behind(path)
        if not file.is_relative_to(out / WORK)
    }

    def store_of(settings: dict[str, Any]) -> Store:
        in_result = {key: value for key, value in settings.items() if key not in _NOT_IN_RESULT}
        return Store(out / WORK, fingerprint([config.name, in_result], files))

    earlier_config, earlier_settings = config.as_in_format_1()
    earlier_store = store_of(earlier_settings)
    if not earlier_store.folder.is_dir():
        return config, store_of(asdict(config)), []
    note = "an earlier release began this run, so it was finished with that release's defaults."
    return earlier_config, earlier_store, [note] * (earlier_config != config)


@contextmanager
def _tiling(config: Command, store: Store, device: torch.device) -> Iterator[Tiler]:
    """The run's tiler. Its finished tiles outlive anything but a refusal of the inputs."""
    options = {key: getattr(config, key, None) for key in ("tile_px", "workers", "scheduler")}
    earlier = store.holds_tiles()
    try:
        with Tiler(store, device, config.device, **options) as tiler:
            yield tiler
    except BaseException as error:
        if not store.holds_tiles() or (isinstance(error, InputError) and not earlier):
            store.clear(others=False)
        raise


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in this machine's memory, before anything is allocated."""
    installed = psutil.virtual_memory().total
    if needed > installed:
        raise InputError(
            f"{what} needs about {needed / 1e9:.0f} GB, and this machine has "
            f"{installed / 1e9:.0f}; {remedy}."
        )


@contextmanager
def _collecting(messages: list[str]) -> Iterator[None]:
    """Gather the library's warnings, each once; all others take their usual course."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", TreegpuWarning)
        # Set here too, as the filters that a reading thread sets for itself are not its own.
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if category is not TreegpuWarning:
                usual(message, category, *rest, **named)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = show
        yield


@contextmanager
def _explained(out: Path) -> Iterator[None]:
    """Turn the machine's limits into errors with a remedy."""
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError) as error:
        raise TreegpuError(
            "memory ran out; use smaller tiles or a smaller image, or device=cpu."
        ) from error
    except OSError as error:
        raise TreegpuError(
            f"out={out} could not be written ({first_line(error)}); check its disk and permissions."
        ) from error
