"""An atlas made ready to segment with, and the carrying of its subjects onto scans."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.atlas.stored import Atlas, Member
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.fusion.effort import Effort, Manner
from atlascore.fusion.votes import ABSENT, BACKGROUND, Vote, encode
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample_labels
from atlascore.geometry.working import at_working_size, spacing_to_label
from atlascore.guidance.focus import focus_of
from atlascore.segmentation.carrying import Ballot, Exemplar, carry
from atlascore.segmentation.placing import Placed, Region, ranked
from atlascore.tasks import Deferred, Item, Runner, Stored
from atlascore.templates.newcomers import Template

SCAN_FAULTS = (ArithmeticError, ValueError, MemoryError)
"""What an absurd scan can cause. It fails that scan, or one subject's vote on it, and the batch goes on."""

_VOXELS_PER_BATCH = 12_000_000  # Each takes 4 bytes of disk per subject until its scan is fused.
_MOST_PER_BATCH = 16
_FEWEST_ON_EACH = 6


def segmenting_config(atlas: Atlas, asked: Config | None) -> Config:
    """Give the settings to segment with: scans are prepared and compared as the atlas's were, unless `asked` not to."""
    config = atlas.config(asked, only=("bias_correction", "metric", "input.suffix", "channels.weights"))
    if not atlas.subjects and "fusion" in config.model_fields_set and config.fusion != "single":
        atlas.require_subjects(f"fusion {config.fusion} has nothing to fuse. Leave that setting out")
    return config if atlas.subjects else config.updated({"fusion": "single"})


def wanted_labels(atlas: Atlas, config: Config) -> list[int]:
    """Give the values of the structures to segment. Refuse an atlas without labels, and a name that it lacks."""
    names = atlas.label_names
    if not names or (atlas.subjects and not atlas.labelled):
        raise InputError(f"{atlas.folder} has no labels. Build the atlas with --labels, or add labelled subjects.")
    wanted = set()
    for asked in map(str, config.segment.structures):
        matches = {value for value in names if _plain(names[value].name) == _plain(asked)}
        if not (matches := matches or {value for value in names if str(value) == asked.strip()}):
            similar = difflib.get_close_matches(asked, [entry.name for entry in names.values()], 3, 0.4)
            hint = f" Did you mean {' or '.join(map(repr, similar))}?" if similar else ""
            raise InputError(
                f"The atlas has no structure {asked!r}.{hint} {atlas.file('atlas.json')} lists its names and values."
            )
        wanted |= matches
    return sorted(wanted or names)


@dataclass(frozen=True)
class Library:
    """What tasks need of an atlas, behind handles."""

    atlas: Atlas
    config: Config
    wanted: list[int]
    region: Stored[Region]
    template: Template
    focus: Stored[LabelMap | None]
    """Where a scan is placed a second time, if labels guided the atlas."""
    detail: Stored[float]
    """The coarsest spacing that the structures allow. A large scan is reduced no further for segmenting."""
    exemplars: list[Stored[Exemplar]]
    """The labelled subjects and then, for a symmetric anatomy, their mirror images in the same order."""
    likenesses: Stored[np.ndarray]
    voters: int
    """How many exemplars are carried onto each scan."""
    rough: bool = False
    """Whether they are refined on coarser cells. On a small block that takes half the time, and 0.002 of the Dice."""

    @classmethod
    def open(cls, atlas: Atlas, runner: Runner, config: Config, scans: int) -> "Library":
        """Read what segmenting so many `scans` needs, in about four tasks and two per labelled subject."""
        wanted, subjects = wanted_labels(atlas, config), atlas.labelled
        region = runner.keep("Reading the atlas", partial(_region, atlas, wanted))
        template = runner.keep("Reading the template", partial(_prepared_template, atlas))
        focus = runner.keep("Finding the focus", partial(_focus, atlas, template))
        detail = runner.keep("Measuring the structures", partial(_detail, atlas))
        exemplars: list[Stored[Exemplar]] = [
            Deferred(partial(_exemplar, atlas, detail, subject)) for subject in subjects
        ]
        voters = Effort.of(config, atlas.ndim).subjects
        if config.fusion == "single":
            exemplars, voters = [runner.keep("Reading the template's labels", partial(_template, atlas))], 1
        elif scans * voters >= len(subjects):  # Saved work loads much faster than the atlas's compressed files.
            exemplars = runner.map("Reading the subjects", partial(_exemplar, atlas, detail), subjects)
        if subjects and atlas.manifest.partners and config.engine == "diffeo" and config.fusion != "single":
            mirror = runner.keep("Reading the symmetry", atlas.mirror)
            exemplars += [
                Deferred(partial(_mirrored, atlas, mirror, *own)) for own in zip(subjects, exemplars, strict=True)
            ]
        sampled = runner.map("Sampling the subjects", partial(_likeness, region), exemplars)
        likenesses = runner.keep("Gathering the samples", partial(_stacked, sampled))
        return cls(
            atlas, config, wanted, region, template, focus, detail, exemplars, likenesses, min(voters, len(exemplars))
        )

    @property
    def values(self) -> list[int]:
        """The label values behind the codes."""
        return sorted(self.atlas.label_names)

    @property
    def fits(self) -> list[float]:
        """The fits that a scan's is compared with."""
        return self.atlas.fits

    @property
    def whole(self) -> tuple[int, ...]:
        """The codes of the structures that are one piece in every subject that has them."""
        subjects = self.atlas.labelled
        broken = {value for subject in subjects for value in subject.volumes if value not in subject.whole}
        return self.codes({value for subject in subjects for value in subject.whole} - broken)

    def codes(self, values: Iterable[int]) -> tuple[int, ...]:
        """Give the codes of label values."""
        return _codes(self.atlas, values)

    def subject(self, exemplar: int) -> Member:
        """Give the subject that an exemplar is, or mirrors."""
        subjects = self.atlas.labelled
        return subjects[exemplar % len(subjects)]

    def most_like(self, likeness: np.ndarray, without: Member | None = None) -> list[int]:
        """Choose the voters, the most like a scan first. A few in which each structure is drawn are among them."""
        order = [
            n
            for n in ranked(self.likenesses.load(), likeness)
            if not without or not without.is_one_with(self.subject(n))
        ]
        needed: set[int] = set()
        for value in {value for subject in self.atlas.labelled for value in subject.undrawn} & set(self.wanted):
            needed.update([n for n in order if value not in self.subject(n).undrawn][:_FEWEST_ON_EACH])
        chosen = sorted(order, key=lambda n: n not in needed)[: self.voters]
        return [n for n in order if n in chosen]

    def batches(self, items: Sequence[Item]) -> list[Sequence[Item]]:
        """Split scans so that the votes on one batch fit on any disk. The split is the same on every machine."""
        norms = self.atlas.manifest.norms
        voxels = np.prod(norms.size) if norms else np.median([np.prod(own.view[0]) for own in self.atlas.labelled])
        size = int(np.clip(_VOXELS_PER_BATCH // voxels, 1, _MOST_PER_BATCH))
        return [items[first : first + size] for first in range(0, len(items), size)]

    def vote(
        self, runner: Runner, stage: str, share: float, scans: Sequence[Stored[Placed | None]], *, refine: bool = True
    ) -> list[Ballot]:
        """Carry the exemplars onto each scan, in `share` of the run."""
        pairs = [(scan, rank) for scan in scans for rank in range(self.voters)]
        runner.expect(stage, share, len(pairs))
        manner = self.atlas.manifest.refining if refine and self.config.fusion != "single" else None
        task = partial(_carry, self.exemplars, self.config, manner, self.rough)
        votes = runner.map(stage, task, pairs)
        return [Ballot(scan, votes[n * self.voters : (n + 1) * self.voters]) for n, scan in enumerate(scans)]


def _plain(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def _region(atlas: Atlas, wanted: list[int]) -> Region:
    votes = atlas.votes(atlas.coverage().grid)
    if not np.isin(votes.label, wanted).any():
        raise InputError(f"None of the structures {wanted} reaches the template of {atlas.folder}. Choose others.")
    return Region.of(votes, wanted)


def _prepared_template(atlas: Atlas) -> tuple[Image, LabelMap]:
    """Give the template and its core. A published one may be as large as any scan, and is then reduced like one."""
    image, core = atlas.template(), atlas.core()
    if atlas.subjects or (small := at_working_size(image)) is image:
        return image, core
    return small, resample_labels(core, small.grid)


def _focus(atlas: Atlas, template: Template) -> LabelMap | None:
    if not atlas.manifest.guided:
        return None
    core = template.load()[1]
    return focus_of(resample_labels(atlas.labels(), core.grid, linear=False), core)


def _codes(atlas: Atlas, values: Iterable[int]) -> tuple[int, ...]:
    return tuple((np.searchsorted(sorted(atlas.label_names), list(values)) + BACKGROUND + 1).tolist())


def _detail(atlas: Atlas) -> float:
    return spacing_to_label(atlas.labels(), atlas.label_names)


def _exemplar(atlas: Atlas, detail: Stored[float], subject: Member) -> Exemplar:
    scan, labels = atlas.scan_of(subject), atlas.labels_of(subject)
    image = subject.window.apply(at_working_size(scan, detail.load()))
    if image.grid is not scan.grid:
        labels = resample_labels(labels, image.grid)
    codes, view = encode(labels, sorted(atlas.label_names)), Grid.placed(*subject.view)
    undrawn = _codes(atlas, subject.undrawn)
    return Exemplar(image, codes, atlas.mask_of(subject), view, atlas.to_template(subject), undrawn)


def _mirrored(atlas: Atlas, mirror: Stored[Transform], subject: Member, stored: Stored[Exemplar]) -> Exemplar:
    """Reach the subject through the mirror, and exchange its labels. It has no say on those without a partner."""
    own, partners, values = stored.load(), atlas.manifest.partners, sorted(atlas.label_names)
    table = np.array(
        [ABSENT, BACKGROUND, *(_codes(atlas, [partners[v]])[0] if v in partners else BACKGROUND for v in values)],
        np.uint16,
    )
    undrawn = {partners.get(value, value) for value in subject.undrawn} | (set(subject.volumes) - set(partners))
    codes, transform = LabelMap(own.codes.grid, table[own.codes.voxels]), mirror.load().then(own.from_template)
    return replace(own, codes=codes, from_template=transform, undrawn=_codes(atlas, sorted(undrawn)))


def _template(atlas: Atlas) -> Exemplar:
    image = atlas.template()
    return Exemplar(image, encode(atlas.labels(), sorted(atlas.label_names)), None, image.grid, Transform.identity())


def _likeness(region: Stored[Region], stored: Stored[Exemplar]) -> np.ndarray:
    exemplar = stored.load()
    return region.load().likeness(exemplar.image, exemplar.from_template)


def _stacked(rows: list[Stored[np.ndarray]]) -> np.ndarray:
    return np.stack([row.load() for row in rows])


def _carry(
    exemplars: list[Stored[Exemplar]],
    config: Config,
    manner: Manner | None,
    rough: bool,
    item: tuple[Stored[Placed | None], int],
) -> Vote | None:
    scan, rank = item[0].load(), item[1]
    if scan is None or rank >= len(scan.subjects):  # Leaving a person out may leave fewer.
        return None
    try:
        return carry(scan, exemplars[scan.subjects[rank]].load(), config, manner, rough=rough)
    except SCAN_FAULTS:
        return None
