"""Run one command, and hold the memory and disk that it said it would need against what it took.

    python benchmarks/needs.py build DATA/brain/train/images -o atlas

Memory is the largest sum over the command's processes, and disk the largest size of its output folder. Both are looked
at ten times a second.
"""

import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil


def watch(process: psutil.Popen, folder: Path, peaks: dict[str, float]) -> None:
    """Raise the peaks, in megabytes, until the process ends."""
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            memory = sum(each.memory_info().rss for each in (process, *process.children()))
            peaks["memory"] = max(peaks["memory"], memory / 1e6)
            peaks["disk"] = max(peaks["disk"], size_of(str(folder)) / 1e6)
        time.sleep(0.1)


def size_of(folder: str) -> int:
    """Give the bytes of all files below a folder, from which some may vanish meanwhile."""
    total = 0
    for entry in os.scandir(folder):
        with suppress(OSError):
            total += size_of(entry.path) if entry.is_dir() else entry.stat().st_size
    return total


def main() -> None:
    """Print one line of JSON, and end as the command did."""
    words, stated, peaks = sys.argv[1:], {}, {"memory": 0.0, "disk": 0.0}
    command = [sys.executable, "-m", "atlascore_cli", *words, "--progress", "json"]
    process = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
    threading.Thread(target=watch, args=(process, Path(words[words.index("-o") + 1]), peaks), daemon=True).start()
    for line in process.stdout:
        if (message := json.loads(line)["message"]).startswith("Expect about"):
            for number, unit, what in re.findall(r"([\d.]+) ([MG])B of (memory|disk)", message):
                stated[what] = float(number) * (1000 if unit == "G" else 1)
    print(json.dumps({"stated": stated, "taken": {what: round(peak) for what, peak in peaks.items()}}))
    sys.exit(process.wait())


if __name__ == "__main__":
    main()
