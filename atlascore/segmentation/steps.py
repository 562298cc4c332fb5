"""The steps from a scan's file to its labels, as docs/methods/fusion.md gives them.

1. `arrive`: the scan is registered to the template, and again to its focus.
2. `place`: the block that holds the structures is cut out, and the atlas's subjects are ranked by their likeness.
3. `Library.vote`: the most alike are carried onto the block, where each is a vote.
4. `decide`: the votes that can be trusted are fused, and the result is corrected.
5. `draw`, `write_segmented` and `measure`: the labels are written, measured and judged.

A person's repeated scans go through steps 1 to 4 as one template, whose labels `finish_visits` carries to each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from atlascore.atlas.correction import AnyCorrection
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.geometry import Field, Transform
from atlascore.io.cohorts.finding import Source
from atlascore.io.cohorts.sources import without_paths
from atlascore.learning.correction import Correction
from atlascore.runner.estimates import Size, of_segmenting
from atlascore.runner.resources import Needs
from atlascore.runner.run import Run
from atlascore.segmentation.arrival import Arrival, arrive, place, size_of
from atlascore.segmentation.carrying import Ballot
from atlascore.segmentation.deciding import decide
from atlascore.segmentation.files import write_segmented
from atlascore.segmentation.library import SCAN_FAULTS, Library
from atlascore.segmentation.outcome import Outcome, draw, measure
from atlascore.segmentation.repeats import Case, cases_of, finish_alone, finish_visits, people_among
from atlascore.segmentation.summary import write_summary
from atlascore.tasks import Stored


@dataclass(frozen=True)
class _Voted:
    case: Case
    arrival: Stored[Arrival | Failure]
    ballot: Ballot


def segment_scans(
    sources: list[Source], atlas: Atlas, correction: AnyCorrection | None, out: Path, run: Run, config: Config
) -> None:
    """Check all scans, take the sound ones through the steps in batches, and sum up. Takes the whole run."""
    outcomes, usual = _checked(sources, atlas, run, config)
    sound = [source for source in sources if source.id not in outcomes]
    reading = 0.15 / (1 + len(sound))
    run.expect("Reading the atlas", reading, 2 * len(atlas.labelled) + 3)
    library = Library.open(atlas, run, config, len(sound))
    batches = library.batches(people_among(sound))
    run.plan(_needs(library, usual, batches))
    for number, batch in enumerate(batches, 1):
        part = f"Part {number} of {len(batches)}: " if len(batches) > 1 else ""
        share = (0.97 - reading) * sum(map(len, batch)) / len(sound)
        for stored in _segment(batch, library, correction, out, run, part, share):
            outcomes |= {outcome.row.id: _announced(outcome, run) for outcome in stored.load()}
    corrected = bool(correction.networks if isinstance(correction, Correction) else correction)
    write_summary(out, [outcomes[source.id] for source in sources], library, corrected=corrected)


def _segment(
    people: Sequence[list[Source]],
    library: Library,
    correction: AnyCorrection | None,
    out: Path,
    run: Run,
    part: str,
    share: float,
) -> list[Stored[list[Outcome]]]:
    aligning, choosing, carrying, fusing = (
        f"{part}{words}".capitalize()
        for words in (
            "registering to the template",
            "choosing subjects",
            "registering the subjects",
            "fusing the labels",
        )
    )
    rest = share * library.voters / (4 + library.voters)
    run.expect(aligning, share - rest, len(people) + sum(len(sources) > 1 for sources in people))
    batch = cases_of(people, run, f"{part}joining each person's scans".capitalize(), library.config)
    arrivals = run.map(aligning, partial(_arrive, library), batch)
    placed = run.map(choosing, partial(place, library), arrivals)
    ballots = library.vote(run, carrying, 0.7 * rest, placed)
    run.expect(fusing, 0.3 * rest, len(batch))
    outcomes = run.map(fusing, partial(_finish, library, correction, out), list(map(_Voted, batch, arrivals, ballots)))
    run.discard([*arrivals, *placed, *(vote for ballot in ballots for vote in ballot.votes)])
    run.discard(case.repeats for case in batch if case.repeats)
    return outcomes


def _arrive(library: Library, case: Case) -> Arrival | Failure:
    return arrive(library, case.sources[0], case.template())


def _failed(case: Case, cause: str) -> list[Outcome]:
    return [Outcome.failed(source, without_paths(cause, case.sources[0])) for source in case.sources]


def _finish(library: Library, correction: AnyCorrection | None, out: Path, voted: _Voted) -> list[Outcome]:
    case, source = voted.case, voted.case.sources[0]
    arrival, scan, atlas = voted.arrival.load(), voted.ballot.scan.load(), library.atlas
    if isinstance(arrival, Failure):
        return _failed(case, arrival.cause)
    if scan is None:
        cause = f"{source.image}, once aligned to the template, covers none of the structures. Check what it shows."
        return _failed(case, cause)
    try:
        if not (counted := voted.ballot.counted()):
            raise ValueError("no atlas subject could be registered to it")
        if names := ", ".join(
            dict.fromkeys(library.subject(n).id for rank, n in enumerate(scan.subjects) if rank not in counted)
        ):
            note = f"Atlas subjects left out, since they fit this scan far worse than the others: {names}."
            arrival = replace(arrival, notes=[*arrival.notes, note])
        votes = list(counted.values())
        drawn = draw(library, arrival, scan, votes, decide(library, correction, scan, votes))
        if case.repeats:
            return finish_visits(library, out, case, arrival, scan, drawn)
        flags = write_segmented(out / source.id, source, drawn, atlas.label_names, arrival.skewed_grid, library.config)
        return [finish_alone(case, measure(library, source.id, arrival, scan, drawn, [*case.flags, *flags]))]
    except SCAN_FAULTS as error:
        cause = f"{source.image} could not be segmented ({str(error) or 'out of memory'}). Check its size and spacing."
        return _failed(case, cause)


def _needs(library: Library, usual: Size, batches: list[Sequence[list[Source]]]) -> Needs:
    template, subjects = library.template.load()[0].grid, library.atlas.labelled
    still = Transform.of(Field.zero(template.coarsened(8)))  # One without a field would be given more room.
    block = template.cropped(library.region.load().box_on(template, still))
    return of_segmenting(
        usual, template, block.size, subjects=len(subjects), voters=library.voters, at_once=len(batches[0])
    )


def _checked(sources: list[Source], atlas: Atlas, run: Run, config: Config) -> tuple[dict[str, Outcome], Size]:
    """Give, by id, the scans whose files are unfit, and the others' usual size. Refuse a batch of none but those."""
    run.expect("Checking the scans", 0.02, len(sources))
    checked = [own.load() for own in run.map("Checking the scans", partial(size_of, atlas.ndim, config), sources)]
    failures = {source: own for source, own in zip(sources, checked, strict=True) if isinstance(own, Failure)}
    if len(failures) == len(sources):
        raise InputError("\n".join(f"{source.id}: {failure.cause}" for source, failure in failures.items()))
    sizes = sorted((own for own in checked if isinstance(own, Size)), key=lambda size: size.working)
    refused = {source.id: _announced(Outcome.failed(source, own.cause), run) for source, own in failures.items()}
    return refused, sizes[len(sizes) // 2]


def _announced(outcome: Outcome, run: Run) -> Outcome:
    for note in outcome.row.notes:
        run.note(f"{outcome.row.id}: {note}")
    for problem in outcome.row.problems:
        run.note(f"{outcome.row.id}: {problem}", warning=True)
    return outcome
