"""From files to subjects. Every file is read and checked before any long work starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.content import Content, content_box, window_of
from atlascore.geometry.grid import Box
from atlascore.geometry.image import Layer, bounding_box
from atlascore.geometry.intensity import Window
from atlascore.geometry.pooling import pooled
from atlascore.geometry.working import at_working_size, reduced_grid, without_air, working_spacing
from atlascore.io.cohorts.finding import Source, read_source, source_files
from atlascore.io.label_names import LabelName, disagreements
from atlascore.io.labels.likeness import LIKE_LABELS, refuse_among_scans
from atlascore.registration.bias import bias_corrected
from atlascore.registration.channels import UNRELATED, overlay
from atlascore.runner.estimates import Size
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.cohort import Cohort, Subject
from atlascore.templates.common_space import common_space

_FEWEST_ACROSS = 4
COARSE = 0.9
"""A channel with less `Trimmed.detail` than this is coarser than its main scan."""


@dataclass(frozen=True)
class Trimmed:
    """A scan in its own units, in LPS order, without the plain background around it. Labels and mask share its grid."""

    image: Image
    labels: LabelMap | None
    mask: LabelMap | None
    view: Grid
    """The scan's own grid, as it was read."""
    window: Window
    notes: list[str]
    label_names: dict[int, LabelName]
    skewed_grid: Grid | None = None
    """The file's own grid, where that is skewed and the scan was resampled from it."""
    channels: dict[str, Window] = field(default_factory=dict)
    """The windows of the channels that `image` carries."""
    detail: dict[str, float] = field(default_factory=dict)
    """How many voxels each of those had, as it was read, for one of the main scan's."""
    fill: float | None = None
    """The value that the file has for its background, where `image` has that as its lowest."""
    air: float | None = None
    """The level of the noisy background that was cropped away, if any was."""
    content: Box | None = None
    """The block that the intensities alone suggest, so that labels have no influence on the alignment."""

    @property
    def grid(self) -> Grid:
        """The grid of the prepared scan."""
        grid = self.image.grid.cropped(self.content or content_box(self.image))
        return reduced_grid(grid, working_spacing(grid))

    @property
    def size(self) -> Size:
        """Its numbers of voxels."""
        grid, block, count = self.grid, 0, 0
        if self.labels is not None:
            own = self.labels.cropped(bounding_box(self.labels.voxels > 0))
            block, count = round(own.grid.size * own.grid.voxel_volume / grid.voxel_volume), len(own.counts())
        return Size(self.view.size, self.image.grid.size, grid.size, block, count)

    def prepared(self, detail: float = math.inf) -> Image:
        """Give the scan as engines see it. A large one is reduced, but not beyond a spacing of `detail`."""
        return self.window.apply(at_working_size(self.image.cropped(self.content or content_box(self.image)), detail))

    def as_read(self) -> tuple[Image, float]:
        """Give the scan with the background that its file has, and the value that stands for nothing in it."""
        voxels = self.image.voxels
        empty = float(voxels.max() if self.window.low > self.window.high else voxels.min())
        if self.fill is None:
            return self.image, empty if self.air is None else self.air
        return Image(self.image.grid, np.where(voxels == empty, np.float32(self.fill), voxels)), self.fill


@dataclass(frozen=True)
class Entry:
    """A subject that has passed the checks. Only `subject`, which has no labels, is given to a method."""

    subject: Subject
    scan: Stored[Trimmed]
    grid: Grid
    """Of the prepared image."""
    view: Grid
    window: Window
    labelled: bool
    stand_in: Stored[Image] | None = None
    """A prepared image to average in place of the scan, whose contrast is not the cohort's."""
    channels: dict[str, Window] = field(default_factory=dict)
    person: str | None = None
    flags: list[str] = field(default_factory=list)
    """What was doubtful about its joining an atlas."""
    size: Size = field(default_factory=Size)


def inputs_of(sources: list[Source]) -> dict[str, list[Path]]:
    """Give each subject's files, as `open_run` wants them."""
    inputs = {source.id: source_files(source) for source in sources}
    inputs |= {f"({source.id} as a scan of {source.person})": [] for source in sources if source.person}
    return inputs | {f"(channel {name})": [] for source in sources for name, _ in source.channels}


def read_trimmed(source: Source, config: Config) -> Trimmed:
    """Read and check one subject, without bias correction."""
    scan = read_source(source, config.input)
    grid = scan.image.grid
    if sorted(grid.shape)[1] < _FEWEST_ACROSS:
        size = " x ".join(map(str, grid.placement()[0]))
        raise InputError(f"{source.image} has only {size} voxels, too few to register. Give the whole scan.")
    content = Content.of(scan.image)
    inner, air = without_air(content.image, content_box(content.image))
    box = inner
    if scan.labels is not None and scan.labels.voxels.any():  # None is lost, even where the scan shows nothing.
        ends = zip(box, bounding_box(scan.labels.voxels > 0), strict=True)
        box = tuple(slice(min(one.start, other.start), max(one.stop, other.stop)) for one, other in ends)
    mask = scan.mask or content.known
    if scan.mask and content.known:
        mask = LabelMap(grid, scan.mask.voxels * content.known.voxels)
    image = content.image.cropped(box).reordered()
    labels, mask = (marks and marks.cropped(box).reordered() for marks in (scan.labels, mask))
    inner = image.grid.box_around(grid.cropped(inner).corners())
    window, notes = window_of(image.cropped(inner), bright=content.bright), scan.notes + content.notes
    about = scan.label_names, scan.skewed_grid
    return Trimmed(image, labels, mask, grid, window, notes, *about, fill=content.fill, air=air, content=inner)


def corrected(scan: Trimmed, config: Config) -> Trimmed:
    """Apply the bias correction, if the settings ask for it."""
    if not config.bias_correction:
        return scan
    image = bias_corrected(scan.image, scan.mask)
    return replace(
        scan,
        image=image,
        window=window_of(image.cropped(scan.content or content_box(image)), bright=scan.window.low > scan.window.high),
    )


def read_channels(source: Source, ndim: int, config: Config) -> dict[str, Trimmed]:
    """Read and check a subject's further scans. The settings that choose among volumes are the main scan's alone."""
    plain = config.updated({"input.channel": None, "input.series": None})
    scans = {name: read_trimmed(Source(source.id, path), plain) for name, path in source.channels}
    for name, path in source.channels:
        if (own := scans[name].view.ndim) != ndim:
            raise InputError(f"{path}, its channel {name}, is {own}D, and its main scan is {ndim}D. Leave it out.")
    return scans


def with_channels(scan: Trimmed, source: Source, config: Config) -> Trimmed:
    """Align a subject's further scans rigidly to its main one, and lay them on that one's grid."""
    layers, windows, detail, notes = {}, {}, {}, list(scan.notes)
    for name, read in read_channels(source, scan.view.ndim, config).items():
        own = corrected(read, config)
        found = overlay(scan.prepared(), scan.mask, own.prepared(), own.mask)
        notes += [f"Channel {name}: {note}" for note in [*own.notes, *found.notes] if note != LIKE_LABELS]
        if found.fits:
            subject = Subject(name, Held(own.image), None if own.mask is None else Held(own.mask), np.eye(4), own.view)
            image, known = subject.on(scan.image.grid, found.transform)
            low, high = sorted((own.window.low, own.window.high))  # Never reversed, lest subjects come to differ.
            scaled = (image.voxels - np.float32(low)) / np.float32(high - low)
            layers[name], windows[name] = Layer(scaled, known), Window(low, high)
            detail[name] = scan.view.voxel_volume / own.view.voxel_volume
    fine = [name for name in layers if detail[name] >= COARSE and config.channels.weight(name)]
    image = pooled(replace(scan.image, channels=layers), fine)
    return replace(scan, image=image, channels=windows, detail=detail, notes=notes)


def read_whole(source: Source, config: Config) -> Trimmed:
    """Do for one scan what `take_in` does for a cohort: read it, correct it, and lay its channels on it."""
    return with_channels(corrected(read_trimmed(source, config), config), source, config)


def read_all(sources: list[Source], runner: Runner, config: Config) -> list[Stored[Trimmed]]:
    """Read and check all subjects, and only then correct their bias. One `InputError` lists every problem."""
    scans: list[Stored] = runner.map("Checking the scans", partial(_checked, config), sources)
    for note in _require_sound(sources, scans):
        runner.note(note, warning=note.endswith(LIKE_LABELS))
    return runner.map("Correcting bias", partial(_corrected, config), scans) if config.bias_correction else scans


def take_in(sources: list[Source], runner: Runner, config: Config, company: Sequence[list[str]] = ()) -> list[Entry]:
    """Read, check and prepare all subjects, who join those with the notes `company`. Takes 3% of the run."""
    runner.expect("Checking the scans", 0.03, (2 + config.bias_correction) * len(sources))
    scans = read_all(sources, runner, config)
    if any(source.channels for source in sources):
        scans = _all_with_channels(sources, scans, runner, config)
    images = runner.map("Preparing the scans", _prepared, scans)
    entries, notes = [], {}
    for source, stored, image in zip(sources, scans, images, strict=True):
        scan = stored.load()
        grid, mask, labelled = scan.grid, None if scan.mask is None else MaskOf(stored), scan.labels is not None
        view = None if grid.size == scan.view.size else scan.view
        subject = Subject(source.id, image, mask, np.eye(4), view, tuple(scan.channels))
        entries.append(
            Entry(
                subject,
                stored,
                grid,
                scan.view,
                scan.window,
                labelled,
                channels=scan.channels,
                person=source.person,
                size=scan.size,
            )
        )
        notes[source.id] = scan.notes
    if not config.input.flat_scans:
        refuse_among_scans(notes, company)
    return entries


def aligned_cohort(entries: list[Entry], runner: Runner, config: Config) -> Cohort:
    """Bring the subjects into a common space by affine maps. Takes 15% of the run."""
    runner.expect("Affine alignment", 0.15, 6 * len(entries) + 4)
    return common_space([entry.subject for entry in entries], runner, config)


@dataclass(frozen=True)
class MaskOf:
    """The `Stored` mask of a scan that has one."""

    scan: Stored[Trimmed]

    def load(self) -> LabelMap:
        """Fetch the mask."""
        mask = self.scan.load().mask
        assert mask is not None
        return mask


def _checked(config: Config, source: Source) -> Trimmed | Failure:
    try:
        scan = read_trimmed(source, config)
        read_channels(source, scan.view.ndim, config)
        return scan
    except InputError as error:
        return Failure(str(error))


def _require_sound(sources: list[Source], scans: list[Stored]) -> list[str]:
    """Raise an `InputError` with every problem, or give the notes on how the scans were read."""
    problems, notes = list[str](), list[str]()
    by_ndim: dict[int, list[Source]] = {}
    names: dict[str, dict[int, LabelName]] = {}
    for source, stored in zip(sources, scans, strict=True):
        if isinstance(scan := stored.load(), Failure):
            problems += [f"{source.id}: {line}" for line in scan.cause.splitlines()]
        else:
            by_ndim.setdefault(scan.view.ndim, []).append(source)
            names[source.id] = scan.label_names
            notes += [f"{source.id}: {note}" for note in scan.notes]
    problems += disagreements(names)
    if len(by_ndim) > 1:
        odd = min(by_ndim, key=lambda ndim: len(by_ndim[ndim]))
        problems += [
            f"{source.id}: {source.image} is {odd}D, but {by_ndim[5 - odd][0].id} is {5 - odd}D. Give one kind only."
            for source in by_ndim[odd]
        ]
    if problems:
        raise InputError("\n".join(problems))
    return notes


def _all_with_channels(
    sources: list[Source], scans: list[Stored[Trimmed]], runner: Runner, config: Config
) -> list[Stored[Trimmed]]:
    runner.expect("Aligning the channels", 0.02, 2 * len(sources))
    found = runner.map("Aligning the channels", partial(_with_channels, config), list(zip(scans, sources, strict=True)))
    for source, before, after in zip(sources, scans, found, strict=True):
        for note in after.load().notes[len(before.load().notes) :]:
            runner.note(f"{source.id}: {note}", warning=note.endswith(UNRELATED))
    return found


def _with_channels(config: Config, item: tuple[Stored[Trimmed], Source]) -> Trimmed:
    return with_channels(item[0].load(), item[1], config)


def _corrected(config: Config, scan: Stored) -> Trimmed:
    return corrected(scan.load(), config)


def _prepared(scan: Stored) -> Image:
    return scan.load().prepared()
