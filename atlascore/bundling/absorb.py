"""Method absorb: atlas building by self-organised registration and bundling (Jia et al. 2010)."""

from functools import partial

import numpy as np

from atlascore.bundling.bundles import one_bundle, representatives, same_partition
from atlascore.bundling.group import Group
from atlascore.bundling.moves import gaussian_weights, step_towards, stepped
from atlascore.bundling.neighbours import qualified_neighbours
from atlascore.bundling.refinement import refine_on_mean, without_detail
from atlascore.bundling.sections import REFERENCE, Level, bundles_section, paths_section
from atlascore.config import Config
from atlascore.distance.geodesics import median
from atlascore.registration.engines import Engine
from atlascore.tasks import Runner
from atlascore.templates.cohort import Alignment, Cohort

_SETTLED, _STALLED = 0.05, 0.02
"""Shares of the cohort's first spread. Bundles can repeat by chance while subjects are still on their way, so that
ends a level only once an iteration gains less than the first. On real scans they may never repeat: hence the second."""


def check(ids: list[str], engine: Engine, config: Config) -> None:
    """Refuse a linear engine."""
    engine.require_deformable("Method absorb bends subjects towards each other")


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Let subjects close in on their neighbours, bundle them, and go on with one representative per bundle."""
    settings = config.absorb
    group = Group(cohort, without_detail(engine) if settings.refinements else engine, runner, config)
    flags = group.loners()
    leaders, levels, share = np.arange(len(cohort.subjects)), list[Level](), 0.5
    while len(levels) < settings.levels and len(set(leaders)) > 1:
        level, share = _self_organise(group, leaders, len(levels) + 1, share, config.seed)
        levels.append(level)
        leaders = level.leaders
    if len(set(leaders)) > 1 and settings.refinements == 0:
        runner.note(f"{len(set(leaders))} bundles were never joined. Raise absorb.levels or refinements.", warning=True)
    refine_on_mean(group, engine, settings.refinements, 0.19 + share)
    sections = [paths_section(group), bundles_section(cohort.ids, levels)]
    return Alignment(group.transforms, _description(levels, config), [REFERENCE], sections, flags=flags)


def _self_organise(group: Group, leaders: np.ndarray, number: int, share: float, seed: int) -> tuple[Level, float]:
    """Iterate on one level until its bundles are stable. Also gives what is left of `share` of the run's time.

    `leaders` names, for each subject, the one that it moves with. Only leaders are nodes of the graph.
    """
    nodes, node_of, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
    nodes, centres = nodes.tolist(), []
    lengths = group.geodesics(f"Level {number}", nodes).lengths
    remembered, bundles = np.zeros_like(lengths), representatives(lengths, seed)
    for iteration in range(1, group.settings.iterations + 1):
        stage, spread, before = f"Level {number}, iteration {iteration}", group.spread(nodes), bundles
        # How many iterations there will be is not known, so each takes a part of the time that is left.
        part = 0.25 * share * len(nodes) / len(leaders)
        group.runner.expect(stage, part, len(nodes) + 2 * len(leaders))
        share -= part
        remembered = lengths + group.settings.memory * remembered  # Equation 1.
        centre = median(remembered, sizes)  # Equation 2. Counting members keeps a lone outlier from leading a bundle.
        centres.append(nodes[centre])
        _move(group, stage, nodes, node_of, lengths, centre)
        lengths = group.geodesics(stage, nodes).lengths
        bundles = representatives(lengths, seed)
        stable = before is not None and bundles is not None and same_partition(before, bundles)
        if spread - group.spread(nodes) <= (_SETTLED if stable else _STALLED) * group.first_spread:
            break
    if bundles is None:
        message = f"Affinity propagation did not converge on level {number}, so its subjects form one bundle."
        group.runner.note(message, warning=True)
        bundles = one_bundle(lengths)
    return Level(np.array(nodes)[bundles][node_of], centres), share


def _move(group: Group, stage: str, nodes: list[int], node_of: np.ndarray, lengths: np.ndarray, centre: int) -> None:
    """Warp each node towards its qualified neighbours, and the members of its bundle along with it."""
    runner, grid, everyone = group.runner, group.cohort.grid, group.everyone
    moves = {
        node: (everyone[nodes[node]], [everyone[nodes[n]] for n in chosen], gaussian_weights(lengths[node, chosen]))
        for node in range(len(nodes))
        if (chosen := qualified_neighbours(lengths, node, centre, group.settings.neighbours))
    }
    group.registrations += sum(len(neighbours) for _, neighbours, _ in moves.values())
    found = runner.map(f"{stage}: registering", partial(step_towards, group.engine, grid), list(moves.values()))
    steps = dict(zip(moves, found, strict=True))
    members = [index for index, node in enumerate(node_of) if node in steps]
    items = [(group.transforms[index], steps[node_of[index]]) for index in members]
    composed = runner.map(f"{stage}: composing", partial(stepped, grid), items)
    runner.discard(found)
    group.update(stage, dict(zip(members, composed, strict=True)))


def _description(levels: list[Level], config: Config) -> str:
    settings = config.absorb
    text = (
        "The template was built by self-organised registration and bundling (ABSORB; Jia et al. 2010), on a graph of "
        f"{settings.neighbours} nearest neighbours by {settings.distance} distance, in "
        f"{sum(len(level.centres) for level in levels)} iteration(s) on {len(levels)} level(s)."
    )
    if settings.refinements:
        text += f" Each scan was then registered to the group's mean, in {settings.refinements} round(s)."
    return text
