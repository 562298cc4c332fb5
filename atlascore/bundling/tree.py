"""Method tree: each subject follows its shortest path to the geodesic median (Hamm et al. 2009; Jia et al. 2010)."""

from functools import partial

import numpy as np

from atlascore.bundling.group import Group
from atlascore.bundling.moves import Step, registered, stepped
from atlascore.bundling.sections import REFERENCE, paths_section, tree_section
from atlascore.config import Config
from atlascore.distance.geodesics import median
from atlascore.geometry import Grid, Transform
from atlascore.registration.engines import Engine
from atlascore.registration.onwards import field_grid
from atlascore.tasks import Runner
from atlascore.templates.cohort import Aligned, Alignment, Cohort, Subject

_HAMM = (
    "Hamm J, Davatzikos C, Verma R (2009). Efficient large deformation registration via geodesics on a learned "
    "manifold of images. MICCAI."
)


def check(ids: list[str], engine: Engine, config: Config) -> None:
    """Refuse a linear engine."""
    engine.require_deformable("Method tree bends subjects towards each other")


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Register each subject to the next on its path, and compose those registrations up to the root."""
    group = Group(cohort, engine, runner, config)
    flags, refine = group.loners(), config.absorb.refinements > 0
    geodesics = group.geodesics("Tree", list(range(len(cohort.subjects))))
    root = median(geodesics.lengths)
    parents = geodesics.towards[root]
    _follow_paths(group, parents, 0.35 if refine else 0.69)
    text = (
        f"Each scan was registered along its shortest path to {cohort.ids[root]}, the geodesic median of a graph of "
        f"{config.absorb.neighbours} nearest neighbours by {config.absorb.distance} distance (Hamm et al. 2009, as in "
        "Jia et al. 2010)"
    )
    if refine:
        _refine_on_root(group, root, 0.34)
        text += ", and from there to that subject directly"
    sections = [paths_section(group), tree_section(cohort.ids, parents)]
    text += ". The result was moved to the cohort's mean shape."
    return Alignment(group.transforms, text, [_HAMM, REFERENCE], sections, flags=flags)


def _follow_paths(group: Group, parents: np.ndarray, share: float) -> None:
    runner, grid, everyone = group.runner, group.cohort.grid, group.everyone
    children = np.flatnonzero(parents >= 0).tolist()
    runner.expect("Registering along the tree", share, len(children))
    pairs = [(everyone[parents[child]], everyone[child]) for child in children]
    found = runner.map("Registering along the tree", partial(_edge, group.engine, grid), pairs)
    edges = dict(zip(children, found, strict=True))
    group.registrations += len(edges)
    reached, step = {child: child for child in children}, 0
    while reached:
        step += 1
        items = [(group.transforms[index], edges[node]) for index, node in reached.items()]
        composed = runner.map(f"Step {step} to the root: composing", partial(stepped, grid), items)
        group.update(f"Step {step} to the root", dict(zip(reached, composed, strict=True)))
        reached = {index: int(parents[node]) for index, node in reached.items() if parents[node] in edges}
    runner.discard(found)


def _edge(engine: Engine, grid: Grid, pair: tuple[Aligned, Aligned]) -> Step:
    found = next(registered(engine, grid, pair[0], pair[1:], quick=False))
    return Step(found.field_on(field_grid(grid), np.eye(4)).unfolded(), found.repaired_folds)


def _refine_on_root(group: Group, root: int, share: float) -> None:
    others = {index: aligned for index, aligned in enumerate(group.everyone) if index != root}
    group.runner.expect("Registering to the root", share, 2 * len(others))
    task = partial(_to_root, group.engine, group.cohort.grid, group.cohort.subjects[root])
    found = group.runner.map("Registering to the root", task, list(others.values()))
    group.registrations += len(found)
    group.update("Registering to the root", dict(zip(others, found, strict=True)))


def _to_root(engine: Engine, grid: Grid, root: Subject, aligned: Aligned) -> Transform:
    subject, start = aligned
    return engine(subject.paired(*root.on(grid), start.load()))
