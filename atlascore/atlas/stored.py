"""What is in an atlas: a folder of plain data, complete in itself.

- `atlas.json`, the `Manifest`, with a `Member` for each subject. It is written last, and alone says what belongs.
- The template, with its variability and coverage.
- With labels: the subjects' votes on the template, the most probable labels, and perhaps a learned `correction`.
- In `subjects/ID`: the scan, labels and mask in their own space, and the transforms to and from the template.

An atlas may also be a template with labels alone. Its manifest then has `Norms` in the place of subjects.

`Atlas` reads each part, in every format that has been released.
"""

import json
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, StringConstraints, ValidationError, field_validator

from atlascore import __version__
from atlascore.atlas.channel_files import channel_files, read_with_channels
from atlascore.atlas.norms import Norms
from atlascore.atlas.updates import current
from atlascore.config import Config
from atlascore.config.schema import MACHINE_SETTINGS, named_settings, without_defaults
from atlascore.config.text import dotted
from atlascore.errors import InputError
from atlascore.fusion.effort import Manner
from atlascore.geometry import Grid, Image, LabelMap, Transform
from atlascore.geometry.intensity import Window
from atlascore.io.arrays import write_arrays
from atlascore.io.cohorts.channels import CHANNEL_NAME
from atlascore.io.files import PathLike, atomic, name_problem, reading
from atlascore.io.images.volumes import read_image, read_labels
from atlascore.io.label_names import LabelName
from atlascore.io.transforms.hdf5 import read_transform
from atlascore.templates.averaging import core_of
from atlascore.templates.cohort import STAND_IN
from atlascore.templates.person import by_person
from atlascore.templates.probabilities import Votes

FORMAT = 2
"""Raise it with any change that an earlier release would misread, and keep reading every earlier one.

Format 1 has no channels, persons, norms, guidance, mirror or undrawn labels, and a correction of version 1.
"""

_WEIGHTS = "channels.weights"
ChannelName = Annotated[str, StringConstraints(pattern=f"^{CHANNEL_NAME}$")]
MIRROR = "mirror.h5"


class Member(BaseModel, frozen=True):
    """What the atlas records of one subject."""

    id: str
    sha256: str
    """Digest of the subject's input files."""
    window: Window
    """The intensities of its stored image that are 0 and 1 once prepared."""
    view: tuple[list[int], list[float], list[float], list[float]]
    """Size, origin, spacing and direction of the scan as it was read. The stored image leaves out plain background."""
    added: bool = False
    """Whether it came after the build."""
    in_template: bool = True
    """False for a subject that was added without updating the template."""
    labelled: bool
    masked: bool
    unlike: bool = False
    """Whether its contrast was found to differ from the others'."""
    fit: float
    """Similarity to the template, over what the scan covers."""
    coverage: float
    """Share of the template's core that the scan covers."""
    folds: int
    channels: dict[ChannelName, Window] = {}
    """Those of the atlas's further channels that it has, each with its window."""
    person: str | None = None
    """Shared by the scans of one person."""
    flags: list[str] = []
    notes: list[str] = []
    volumes: dict[int, float] = {}
    """By label, in the subject's own space: mm³, or mm² in 2D."""
    undrawn: list[int] = []
    """Labels that it lacks only because nobody drew them, or its scan misses them. It has no vote on those."""
    whole: list[int] = []
    """Labels that are one piece in it."""

    def is_one_with(self, other: "Member") -> bool:
        """Tell whether both are of one person."""
        return self.id == other.id or (self.person is not None and self.person == other.person)

    @field_validator("id")
    @classmethod
    def _names_a_folder(cls, name: str) -> str:
        if cause := name_problem(name):
            raise ValueError(cause)
        return name


def people_of(subjects: Sequence[Member]) -> list[list[Member]]:
    """Group subjects by who they are of."""
    return [[subjects[place] for place in group] for group in by_person([subject.person for subject in subjects])]


class Manifest(BaseModel, frozen=True):
    """The content of `atlas.json`."""

    format: int = FORMAT
    atlascore: str = __version__
    settings: dict[str, Any]
    description: str
    references: list[str]
    method_flags: dict[str, str]
    """By subject id, those of the flags that the method raised."""
    mean_shape: bool
    """Whether the space follows the cohort's mean shape. One tied to a target or to a method's own maps does not."""
    window: Window
    """The template's intensities that are 0 and 1 once prepared."""
    rescaled: bool
    """Whether the scans' intensities differed so much that each was scaled to `window` before averaging."""
    channels: dict[ChannelName, Window] = {}
    """The further channels, each with the window of its template."""
    label_names: dict[int, LabelName]
    subjects: list[Member]
    norms: Norms | None = None
    """In the place of subjects, for an exported atlas or one made from a single template."""
    guided: bool = False
    """Whether the subjects' labels took part in their alignment."""
    partners: dict[int, int] = {}
    """For a symmetric anatomy, each label's counterpart on the other side. `mirror.h5` then maps the two sides."""
    refining: Manner = "usual"
    """The manner of refining that segmented its own subjects best."""

    def write(self, path: Path) -> None:
        """Write the file whole, or not at all."""
        with atomic(path) as partial:
            partial.write_text(self.model_dump_json(indent=1) + "\n", encoding="utf-8")


@dataclass(frozen=True)
class Atlas:
    """A finished atlas. Its images are read when asked for, so it is small enough to pass to any task."""

    folder: Path
    manifest: Manifest = field(repr=False)
    draft: Path | None = None
    """A folder whose files take the place of the atlas's own, while an addition is being prepared."""

    @classmethod
    def open(cls, path: PathLike) -> "Atlas":
        """Read `atlas.json`, and check that the files it implies are there."""
        folder = Path(path)
        index = current(folder, "atlas.json")
        if not index.is_file():
            if (folder / ".atlascore").is_dir():
                raise InputError(f"{folder} is not a finished atlas. If its build was stopped, run it again to resume.")
            raise InputError(f"{folder} is not an atlas: it has no atlas.json. Give a folder made by atlascore build.")
        with reading(index):
            text = index.read_bytes()
        try:
            content = json.loads(text)
            if content["format"] > FORMAT:
                raise InputError(
                    f"{folder} has atlas format {content['format']}, and this atlascore ({__version__}) reads up to "
                    f"format {FORMAT}. Install a newer atlascore."
                )
            atlas = cls(folder.absolute(), Manifest.model_validate(content))
        except (ValueError, KeyError, TypeError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise InputError(f"{index} is damaged ({cause}). Copy the atlas again, or build it again.") from None
        if missing := [file for file in atlas.files() if not file.is_file()]:
            raise InputError(
                f"{folder} is not whole: {missing[0]} is missing. Copy the atlas again, or build it again."
            )
        return atlas

    @property
    def subjects(self) -> list[Member]:
        """All subjects, in the cohort's order."""
        return self.manifest.subjects

    @property
    def labelled(self) -> list[Member]:
        """The subjects that have labels."""
        return [subject for subject in self.subjects if subject.labelled]

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(norms.size if (norms := self.manifest.norms) else self.subjects[0].view[0])

    @property
    def volumes(self) -> list[dict[int, float]]:
        """By label, those of each labelled person. An atlas without subjects gives typical ones."""
        if norms := self.manifest.norms:
            return norms.typical_volumes()
        return [_mean_volumes(scans) for scans in people_of(self.labelled)]

    @property
    def averaged(self) -> int:
        """How many people the template is the mean of."""
        norms = self.manifest.norms
        return norms.averaged if norms else len(people_of([own for own in self.subjects if own.in_template]))

    @property
    def symmetric(self) -> bool:
        """Whether the template is its own mirror image."""
        return bool(self.manifest.settings.get("template", {}).get("symmetric"))

    @property
    def fits(self) -> list[float]:
        """The subjects' fits or typical ones, without the flagged, which would excuse any scan."""
        if norms := self.manifest.norms:
            return norms.typical_fits()
        return [own.fit for own in self.subjects if not own.flags] or [own.fit for own in self.subjects]

    @property
    def has_cohort(self) -> bool:
        """Whether its volumes are those of people, and not those of one template."""
        return self.manifest.norms is None or self.manifest.norms.labelled > 1

    def require_subjects(self, consequence: str) -> None:
        """Refuse an atlas that is a template alone."""
        if not self.subjects:
            raise InputError(f"{self.folder} is an atlas of a template alone, without subjects, so {consequence}.")

    @property
    def label_names(self) -> dict[int, LabelName]:
        """Every label value of the atlas, with its name and colour."""
        return self.manifest.label_names

    def files(self) -> list[Path]:
        """List the files that using the atlas needs."""
        shared = [
            "template.nii.gz",
            "coverage.nii.gz",
            *(["labels.nii.gz", "probabilities.npz"] if self.label_names else []),
            *([MIRROR] if self.manifest.partners else []),
        ]
        files = [self.file(name) for name in shared + channel_files("template", self.manifest.channels)]
        for subject in self.subjects:
            own = ["image.nii.gz", "to_template.h5", "from_template.h5"]
            own += ["labels.nii.gz"] * subject.labelled + ["mask.nii.gz"] * subject.masked
            files += [self.file(name, subject) for name in own + channel_files("image", subject.channels)]
        return files

    def file(self, name: str, subject: Member | None = None) -> Path:
        """Give the path of one of the atlas's files, or of a subject's."""
        name = name if subject is None else f"subjects/{subject.id}/{name}"
        return self.draft / name if self.draft and (self.draft / name).is_file() else current(self.folder, name)

    def config(self, asked: Config | None = None, *, only: Collection[str] | None = None) -> Config:
        """Give the settings that the atlas was built with, or `only` some, but for those that `asked` names."""
        built = dotted(self.manifest.settings)
        if any(self.file(STAND_IN, subject).is_file() for subject in self.subjects):
            built["metric"] = "mutual_information"  # A cohort of mixed contrasts may be joined by any of them.
        # An atlas never chooses the machines that this process talks to.
        taken = set(only or dotted(Config().model_dump())) - set(MACHINE_SETTINGS)
        own = without_defaults({key: value for key, value in built.items() if key in taken})
        named = named_settings(asked or Config())
        if _WEIGHTS in own and _WEIGHTS in named:  # Naming one channel's weight leaves the others'.
            named[_WEIGHTS] = own[_WEIGHTS] + named[_WEIGHTS]
        return Config().updated(own | named)

    def judging(self, config: Config) -> Config:
        """Give the settings by which a newcomer's fit compares with the subjects': mutual information if theirs is."""
        by_information = self.manifest.settings.get("metric") == "mutual_information"
        return config.updated({"metric": "mutual_information"}) if by_information else config

    def template(self) -> Image:
        """Read the template, prepared for an engine."""
        return self.manifest.window.apply(read_with_channels(self.file, "template", self.manifest.channels))

    def coverage(self) -> Image:
        """Read how many subjects' scans cover each voxel of the template."""
        return read_image(self.file("coverage.nii.gz"))

    def core(self) -> LabelMap:
        """Read where enough subjects meet for the template to be worth registering to."""
        return core_of(self.coverage(), self.averaged)

    def labels(self) -> LabelMap:
        """Read the most probable labels."""
        return read_labels(self.file("labels.nii.gz"))

    def votes(self, grid: Grid) -> Votes:
        """Read the per-label probabilities. `grid` is the template's."""
        path = self.file("probabilities.npz")
        try:
            with np.load(path, allow_pickle=False) as arrays:
                voters = arrays["voters"].reshape(grid.shape)
                return Votes(grid, arrays["voxel"], arrays["label"], arrays["count"], voters)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged. Copy the atlas again, or build it again.") from None

    def mirror(self) -> Transform:
        """Read the map from points of the template to their counterparts, which an atlas with `partners` has."""
        return read_transform(self.file(MIRROR))

    def image_of(self, subject: Member) -> Image:
        """Read a subject's scan, prepared, in its own space."""
        return subject.window.apply(self.scan_of(subject))

    def scan_of(self, subject: Member) -> Image:
        """Read it in its own units, with its channels."""
        return read_with_channels(partial(self.file, subject=subject), "image", subject.channels)

    def labels_of(self, subject: Member) -> LabelMap:
        """Read a subject's labels, on the grid of its stored scan."""
        return read_labels(self.file("labels.nii.gz", subject))

    def mask_of(self, subject: Member) -> LabelMap | None:
        """Read a subject's mask, if it has one."""
        return read_labels(self.file("mask.nii.gz", subject)) if subject.masked else None

    def to_template(self, subject: Member) -> Transform:
        """Read the map from points of the template to the subject's, which brings its images onto the template."""
        return read_transform(self.file("to_template.h5", subject))

    def from_template(self, subject: Member) -> Transform:
        """Read the map from points of the subject to points of the template."""
        return read_transform(self.file("from_template.h5", subject))


def _mean_volumes(scans: list[Member]) -> dict[int, float]:
    values = sorted({value for scan in scans for value in scan.volumes})
    return {value: fmean(scan.volumes[value] for scan in scans if value in scan.volumes) for value in values}


def write_votes(votes: Votes, path: Path) -> None:
    """Write the file that `Atlas.votes` reads."""
    write_arrays({"voxel": votes.voxel, "label": votes.label, "count": votes.count, "voters": votes.voters}, path)
