"""What each command will need. The factors are bytes, fitted to the cohorts of docs/benchmarks.md.

`benchmarks/needs.py` holds them against a run. They are those of the default method and engine.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from atlascore.geometry import Grid
from atlascore.registration.diffeo import FINE_CELLS
from atlascore.registration.pyramid import halving
from atlascore.runner.resources import Needs


@dataclass(frozen=True)
class Size:
    """The voxels of one scan, and how many structures it has."""

    read: int = 0
    """In its file."""
    kept: int = 0
    """Without its background."""
    working: int = 0
    block: int = 0
    """Around its labels, at the working size."""
    labels: int = 0


def of_registering(voxels: int, subjects: int) -> Needs:
    """Give the rough needs of registering scans of so many voxels, each once."""
    return Needs(_searching(voxels) + 80 * voxels, subjects, subjects * (20 * voxels + 26 * min(voxels, FINE_CELLS)))


def of_a_pair(fixed: Size, moving: Size, grid: Grid) -> Needs:
    """Give those of `register`. `grid` is the fixed scan's, at its working size."""
    nodes, thick = _nodes(grid), grid.spacing[grid.spatial].max() > 2 * grid.finest
    memory = _searching(grid.size) + 2.4 * (fixed.read + moving.read) + 17 * grid.size + 380 * nodes
    # The fields of thick stacks need a wider rim to fade out in.
    return Needs(memory, 1, 1e6 + 6.8 * (fixed.kept + moving.kept) + (83 if thick else 50 * (grid.ndim == 3)) * nodes)


def of_a_build(scans: Sequence[Size], template: Grid, teachers: int, examples: int) -> Needs:
    """Give those of `build`, which learns from `examples` of so many `teachers`, if any."""
    count, (read, kept, working, block, _) = len(scans), np.mean([astuple(own) for own in scans], 0).tolist()
    if not teachers:
        memory = _searching(working) + 0.5 * read + 66 * working + 11 * template.size + 40 * block
        return Needs(memory, count, count * (2.3 * kept + 5.9 * working + 7.6 * template.size + 17 * _nodes(template)))
    memory = 25e6 + 1.3 * _searching(working) + 97 * working + (40 + 6 * teachers) * block + 660 * examples
    subject = 8.3 * kept + 10.4 * working + 1.9 * template.size + 23 * _nodes(template)
    return Needs(memory, count, 20e6 + count * subject + 51 * teachers * block + 166 * examples)


def of_segmenting(scan: Size, template: Grid, block: int, *, subjects: int, voters: int, at_once: int) -> Needs:
    """Give those of `segment`, for scans of a usual size whose `block` is labelled, and so many of them `at_once`."""
    memory = 10e6 + _searching(scan.working) + 6.2 * scan.read + 43 * scan.working + (39 + 5.8 * voters) * block
    library = max(subjects, 1) * (5.8 * scan.working + 21 * _nodes(template))
    return Needs(memory, at_once * voters, 7e6 + library + at_once * (4.2 * voters * block + 6.1 * scan.working))


def _searching(voxels: float) -> float:
    """Give the memory of the leaps, which stops growing with the scan."""
    return 490 * min(voxels, FINE_CELLS)


def _nodes(grid: Grid) -> int:
    return grid.size if grid.size <= FINE_CELLS else grid.size // int(halving(grid, 2 * grid.finest).prod())
