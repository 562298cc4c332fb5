"""Whole commands: the gain from a second core, the time to `--help`, and compiling on first use. Linux only.

python benchmarks/process.py DATA
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path


def seconds(*words: object, cores: int = 2, cache: str | None = None) -> float:
    """Time one command that is held to so many cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    with tempfile.TemporaryDirectory() as out:
        command = ["atlascore", *map(str, words), *(() if words == ("--help",) else ("-o", out))]
        os.sync()
        start = time.perf_counter()
        subprocess.run(
            command,
            check=True,
            capture_output=True,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        return time.perf_counter() - start


def main() -> None:
    """Give medians of runs that take turns, since a shared machine's speed drifts."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    pair = [min((data / "brain" / part / "images").iterdir()) for part in ("test", "train")]
    small = data / "hippocampus/train"
    print(f"--help: {statistics.median(seconds('--help') for _ in range(9)):.2f} s", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (seconds("demo", cache=cache) for _ in range(2))
    print(f"demo: {first:.0f} s at first, and {second:.0f} s once compiled", flush=True)
    for name, repeats, words in (
        ("register two brains", 7, ["register", *pair]),
        ("build hippocampus", 5, ["build", small / "images"]),
        ("build hippocampus with labels", 3, ["build", small / "images", "--labels", small / "labels"]),
        ("build brain", 3, ["build", data / "brain/train/images"]),
    ):
        runs = [[seconds(*words, cores=cores) for cores in (1, 2)] for _ in range(repeats)]
        one, two = map(statistics.median, zip(*runs, strict=True))
        print(f"{name}: {one:.1f} s on one core, {two:.1f} s on two, ratio {one / two:.2f}", flush=True)


if __name__ == "__main__":
    main()
