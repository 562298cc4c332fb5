"""Segmenting an atlas's own subjects, each from the others and as if it were a new scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.atlas.stored import Atlas, people_of
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.fusion.votes import decode
from atlascore.geometry import Image, LabelMap, Transform
from atlascore.learning.correction import Correction
from atlascore.segmentation.arrival import locate, place
from atlascore.segmentation.carrying import Ballot
from atlascore.segmentation.deciding import correction_for, decide
from atlascore.segmentation.library import SCAN_FAULTS, Library
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Held, Result, Runner, Stored
from atlascore.templates.cohort import Subject


@dataclass(frozen=True)
class Voted:
    """A subject with the others' votes on it."""

    index: int
    """Among the labelled subjects."""
    ballot: Ballot


def leave_one_out(atlas: Atlas, runner: Runner, config: Config) -> dict[str, Stored[LabelMap]]:
    """Give each labelled subject's labels as the others find them, on its stored grid. Takes 95% of the run.

    Only the network of the correction that has not seen a subject is applied to it. The template's labels include the
    subject's, so fusion single becomes the same vote without it.
    """
    subjects, single = atlas.labelled, config.fusion == "single"
    if (people := len(people_of(subjects))) < 2:
        raise InputError(f"Leave-one-out needs two labelled subjects, of two people, and {atlas.folder} has {people}.")
    if single:
        everyone = config.segment.model_copy(update={"subjects": len(subjects)})  # It may exceed the setting's limit.
        config = config.model_copy(update={"fusion": "vote", "segment": everyone})
    library, correction = own_library(atlas, runner, config, 0.05), correction_for(atlas, config)
    runner.expect("Leave-one-out: placing", 0.25, len(subjects))
    scans = runner.map("Leave-one-out: placing", partial(place_as_new, library), range(len(subjects)))
    # A correction of format 1 has seen every subject.
    task = partial(_labels, library, correction if isinstance(correction, Correction) else None)
    found = each_from_the_others(
        library, runner, "Leave-one-out", 0.65, dict(enumerate(scans)), task, refine=not single
    )
    runner.discard(scans)
    return {subject.id: labels for subject, labels in zip(subjects, found, strict=True)}


def own_library(atlas: Atlas, runner: Runner, config: Config, share: float) -> Library:
    """Open an atlas for segmenting its own subjects, in `share` of the run."""
    count = len(atlas.labelled)
    runner.expect("Reading the atlas", share, 2 * count + 2)
    library = Library.open(atlas, runner, config, count)
    return replace(library, voters=min(library.voters, len(library.exemplars) * (count - 1) // count))


def each_from_the_others(
    library: Library,
    runner: Runner,
    stage: str,
    share: float,
    scans: Mapping[int, Stored[Placed | None]],
    finish: Callable[[Voted], Result],
    *,
    refine: bool = True,
) -> list[Stored[Result]]:
    """Carry the others onto each of some labelled subjects, and `finish` it from their votes."""
    results, batches = [], library.batches(list(scans))
    for number, batch in enumerate(batches, 1):
        name = f"{stage}, part {number} of {len(batches)}: " if len(batches) > 1 else f"{stage}: "
        placed = [scans[index] for index in batch]
        own = share * len(batch) / len(scans)
        ballots = library.vote(runner, f"{name}registering the subjects", 0.7 * own, placed, refine=refine)
        runner.expect(f"{name}fusing the labels", 0.3 * own, len(batch))
        results += runner.map(f"{name}fusing the labels", finish, list(map(Voted, batch, ballots)))
        runner.discard([vote for ballot in ballots for vote in ballot.votes])
    return results


def place_as_new(library: Library, index: int, *, searching: bool = True) -> Placed | None:
    """Place a subject as a new scan: by its intensities alone, and on the template of the others.

    Without `searching`, one about which placing had nothing to remark starts from its affine map in the atlas.
    """
    own, member = library.exemplars[index].load(), library.subject(index)
    view = None if own.image.grid.size == own.view.size else own.view
    subject = Subject(member.id, Held(own.image), Held(own.mask) if own.mask else None, np.eye(4), view)
    mean, core = library.template.load()
    if member.in_template:
        warped, covered = subject.on(mean.grid, own.from_template)
        others = library.atlas.coverage().voxels - 1
        rest = mean.voxels + (covered & (others > 0)) * (mean.voxels - warped.voxels) / np.maximum(others, 1)
        mean = Image(mean.grid, np.clip(rest, 0, 1.25))
    plain = not (searching or member.flags or member.unlike)
    try:
        start = Transform.affine(own.from_template.matrix) if plain else None
        arrival = locate(library, Held((mean, core)), subject, own.view, start)
    except SCAN_FAULTS:
        return None
    return place(library, Held(arrival), member)


def _labels(library: Library, correction: Correction | None, voted: Voted) -> LabelMap:
    grid = library.exemplars[voted.index].load().codes.grid
    codes = np.zeros(grid.shape, np.uint16)
    if (scan := voted.ballot.scan.load()) and (votes := list(voted.ballot.counted().values())):
        unseen = correction and correction.without(library.subject(voted.index).id)
        codes[scan.box] = decide(library, unseen, scan, votes).fused.codes[0]
    return LabelMap(grid, decode(codes, library.values, library.wanted))
