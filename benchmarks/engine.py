"""The default engine's cost per voxel and step, its use of two cores, and the machine's memory bandwidth.

    python benchmarks/engine.py DATA/brain [--vectors]

`--vectors` compiles the hot loops afresh and counts their vector and scalar multiplications, on x86-64.
"""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from atlascore import Config
from atlascore.geometry.content import prepared
from atlascore.io.images.volumes import read_image
from atlascore.kernels import cache, correlation, filters, inverses, sampling, steps
from atlascore.kernels.jit import using_cores
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair

HOT_LOOPS = (
    filters._convolve,
    sampling._sample_linear,
    correlation._cell_means,
    correlation._window_terms,
    correlation._pull,
    steps._update_history,
    steps._compose_step,
    inverses._invert,
)


def seconds(work: Callable[..., object], *arguments: object) -> float:
    """Give the shortest of seven runs."""
    times = []
    for _ in range(7):
        start = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def count_vectors() -> None:
    """Print what the loops compile to. Only those that this process has compiled can be shown."""
    for loop in HOT_LOOPS:
        code = loop.dispatcher.inspect_asm(loop.dispatcher.signatures[0])
        kinds = re.findall(r"\bv?(?:mul|fn?m(?:add|sub)\d+)([ps])s\b", code)
        print(f"{loop.source.__name__}: {kinds.count('p')} vector and {kinds.count('s')} scalar multiplications")


def main() -> None:
    """Measure on the cohort's first pair."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--vectors", action="store_true")
    arguments = parser.parse_args()
    if arguments.vectors:
        cache.read = lambda _: None
    fixed, moving = (prepared(read_image(min((arguments.cohort / p / "images").iterdir()))) for p in ("test", "train"))
    started = Pair(fixed, moving, Engine(Config(engine="affine"))(Pair(fixed, moving, quick=True)))
    for cores in (1, 2):
        with using_cores(cores):
            few, many = (seconds(Engine(Config().updated({"diffeo.iterations": [0, n]})), started) for n in (1, 11))
            whole = seconds(lambda: Engine(Config())(Pair(fixed, moving)).finished(fixed.grid))
        step = (many - few) / 10 / fixed.grid.size
        print(
            f"{cores} core(s): {step * 1e9:.1f} ns a voxel and step, {fixed.grid.size:,} voxels; {whole:.2f} s a pair"
        )
    source, target = np.ones((2, 2**26), np.float32)
    print(f"One core copies {2 * source.nbytes / seconds(np.copyto, target, source) / 1e9:.1f} GB/s, read plus written")
    if arguments.vectors:
        count_vectors()


if __name__ == "__main__":
    main()
