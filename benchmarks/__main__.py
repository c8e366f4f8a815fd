"""Every race against a peer, on the best device at hand. Takes about five minutes.

With the argument ``all``, the other benchmarks follow, which takes about an hour and a half.
"""

import argparse
import subprocess
import sys
import warnings

import torch

from benchmarks import detect_speed, green_speed, shared, srm_speed, water_speed
from benchmarks.counting import bandwidth, counted
from benchmarks.measure import Race, print_table
from treegpu import TreegpuWarning
from treegpu.ops.devices import choose_device

OTHERS = (
    "srm_batch", "srm_accuracy", "crown_accuracy", "detect_accuracy", "town_accuracy",
    "town_transfer", "green_accuracy", "water_accuracy", "large_scenes",
)  # fmt: skip
HEADER = [
    "Work", "Peer", "Peer, s", "Ours, s", "Times as fast", "Launches", "Host reads", "Bandwidth",
]  # fmt: skip


def row(race: Race, bytes_a_second: float) -> list[object]:
    count = counted(race.again)
    times = f"{race.theirs:.2f}", f"{race.ours:.2f}", f"{race.theirs / race.ours:.1f}"
    share = count.bytes / race.ours / bytes_a_second
    return [race.work, race.peer, *times, f"{count.launches:,}", count.reads, f"{share:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("more", nargs="?", choices=["all"], help="run every other benchmark too")
    more = parser.parse_args().more
    warnings.simplefilter("ignore", TreegpuWarning)
    device = choose_device("auto")
    name = torch.cuda.get_device_name() if device.type == "cuda" else "CPU"
    rate, modules = bandwidth(device), [water_speed]
    print(f"{name}, {torch.get_num_threads()} threads, {rate / 1e9:.0f} GB/s\n")
    if shared.ROOT.is_dir():
        modules = [srm_speed, detect_speed, green_speed, *modules]
    else:
        print(f"{shared.ROOT} is absent, so only the races that need no data are run.\n")
    print_table(HEADER, (row(race, rate) for own in modules for race in own.races(device)))
    for other in OTHERS if more else ():
        print(f"## {other}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{other}"], check=True)


if __name__ == "__main__":
    main()
