"""A BIDS folder as a cohort, and its derivatives as labels or masks.

Only folder and file names are read. Labels in real data sets often break the standard, as sub-01_T2w_seg-manual does,
and a BIDS library then fails to assign them to their subject.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, subject_id
from atlascore.io.files import by_number, entries, folded
from atlascore.io.images.volumes import extension
from atlascore.wording import some

_DATA_TYPES = ("anat", "ct", "pet", "micr", "dwi", "perf", "func")
_USUAL_SUFFIX = "T1w"
_VISIT = ("sub", "ses")
_LABEL_WORDS = {"dseg", "seg", "segmentation", "label", "labels", "dlabel", "roi", "lesion"}
_MASK_WORDS = {"mask", "brainmask", "msk"}
_OWN_SPACES = {"orig", "individual", "native", "scanner"}


@dataclass(frozen=True)
class _File:
    """A name such as sub-01_run-2_T1w: pairs of key and value, which BIDS calls entities, and plain words."""

    path: Path
    entities: Mapping[str, str]
    words: tuple[str, ...]

    @classmethod
    def of(cls, path: Path) -> "_File":
        parts = [part.partition("-") for part in subject_id(path).split("_")]
        entities = {key: value for key, dash, value in parts if dash}
        return cls(path, entities, tuple(key for key, dash, _ in parts if not dash))

    @property
    def suffix(self) -> str:
        return self.words[-1] if self.words else ""

    @property
    def visit(self) -> str:
        return self.named_by(*_VISIT)

    @property
    def ending(self) -> str:
        """What a user would write to choose this file among those of its visit."""
        return "_".join(part for part in subject_id(self.path).split("_") if part.partition("-")[0] not in _VISIT)

    def named_by(self, *keys: str) -> str:
        return "_".join(f"{key}-{self.entities[key]}" for key in keys if key in self.entities)

    def has(self, choice: str) -> bool:
        return set(folded(choice).strip(" _").split("_")) <= set(folded(subject_id(self.path)).split("_"))

    def is_marked(self, words: set[str]) -> bool:
        """Tell whether the name has one of `words`, as in _dseg, _seg-manual or _label-cord. A probability has none."""
        own = set(map(folded, (*self.words, *self.entities)))
        return not own.isdisjoint(words) and "probseg" not in own


def is_bids(folder: Path) -> bool:
    """Tell whether a folder has images in sub-ID/anat or the like. One such subject's folder counts too."""
    return folder.is_dir() and any(_files(folder))


def bids_sources(folder: Path, settings: InputSettings, remarks: Remarks) -> list[Source]:
    """List one scan per subject, session and run: the one with the chosen suffix."""
    scans = [file for file in _files(folder) if file.suffix and not file.is_marked(_LABEL_WORDS | _MASK_WORDS)]
    choice = settings.suffix or _default_suffix(folder, scans, remarks)
    sources, lacking, doubtful = [], [], []
    for visit, files in _grouped(scans, lambda file: file.visit).items():
        runs = _grouped(_chosen(files, choice), lambda file: file.named_by("run"))
        if not runs:
            lacking.append(visit)
        for run, own in runs.items():
            if len(plainest := _plainest(own)) > 1:
                doubtful.append((visit, plainest))
                continue
            scan, name = plainest[0], f"{visit}_{run}" if run and len(runs) > 1 else visit
            person, session = scan.named_by("sub"), scan.named_by("ses") or None
            sources.append(Source(name, scan.path, person=person, session=session, siblings=_siblings(scan, files)))
    if doubtful:
        raise InputError(_several(folder, doubtful, f"scans that match {choice}", "input.suffix"))
    if not sources:
        raise InputError(f"{folder} has no scan that matches {choice!r}. Set input.suffix to one of {_endings(scans)}.")
    if lacking:
        remarks.notes.append(f"Left out, for lack of a scan that matches {choice}: {some(lacking)}.")
    places = {source.person: place for place, source in enumerate(sources)}
    return sorted(sources, key=lambda source: (places[source.person], by_number(source.session or "")))


def derived_files(
    folder: Path, role: str, sources: list[Source], settings: InputSettings, remarks: Remarks
) -> dict[str, Path]:
    """Give by id the labels or mask, as `role` says, that a folder of derivatives holds for each scan."""
    everything = list(_files(folder))
    visits = _grouped(everything, lambda file: file.visit)
    contrasts = {folded(suffix) for source in sources for suffix, _ in source.siblings} | {"t1w", "t2w", "flair"}
    found, doubtful = {}, []
    for source in sources:
        scan = _File.of(source.image)
        scan = scan if "sub" in scan.entities else _File.of(Path(source.id))
        own = _marks([file for file in visits.get(scan.visit, []) if _fits(file, scan, contrasts)], role, settings)
        own = _plainest([file for file in own if file.has(scan.suffix)] or own, among=("space", "res"))
        if len(own) > 1:
            doubtful.append((source.id, own))
        elif own:
            found[source.id] = own[0].path
    if doubtful:
        setting = "input.label_suffix" if role == "labels" else None
        raise InputError(_several(folder, doubtful, f"files that could be its {role}", setting))
    if not found:
        remarks.problems.append(
            f"No file in {folder} is the {role} of a scan such as {sources[0].image.name}: it holds "
            f"{some([file.path.name for file in everything], 3)}. Check input.suffix and input.label_suffix."
        )
    return found


def derived_labels(folder: Path, settings: InputSettings) -> dict[str, Path]:
    """Give the labels in a folder of derivatives, without their scans, by the ids that `bids_sources` gives those."""
    found, doubtful = {}, []
    for visit, files in _grouped(_marks(list(_files(folder)), "labels", settings), lambda file: file.visit).items():
        files = _chosen(files, settings.suffix or _USUAL_SUFFIX) or files
        runs = _grouped(files, lambda file: file.named_by("run"))
        for run, own in runs.items():
            if len(own := _plainest(own, among=("space", "res"))) > 1:
                doubtful.append((visit, own))
            found[f"{visit}_{run}" if run and len(runs) > 1 else visit] = own[0].path
    if doubtful:
        raise InputError(_several(folder, doubtful, "files that could be its labels", "input.label_suffix"))
    return found


def names_table(folder: Path, settings: InputSettings) -> Path | None:
    """Give the table, such as desc-aseg_dseg.tsv, that names the chosen labels of a folder of derivatives."""
    tables = [path for path in entries(folder) if path.name.endswith("_dseg.tsv")]
    used = [_File.of(path) for path in _labels_if_clear(folder, settings)] if tables else []
    fitting = [path for path in tables if used and all(file.has(path.stem) for file in used)]
    return max(fitting, key=lambda path: len(path.name), default=None)


def _labels_if_clear(folder: Path, settings: InputSettings) -> list[Path]:
    try:
        return list(derived_labels(folder, settings).values())
    except InputError:
        return []


def _files(folder: Path) -> Iterator[_File]:
    def below(parent: Path, pattern: str) -> list[Path]:
        return [path for path in entries(parent) if re.fullmatch(pattern, path.name) and path.is_dir()]

    for subject in below(folder, "sub-.+") or [folder] * folder.resolve().name.startswith("sub-"):
        for visit in (subject, *below(subject, "ses-.+")):
            for kind in below(visit, "|".join(_DATA_TYPES)):
                yield from (_File.of(p) for p in entries(kind) if p.name.startswith("sub-") and extension(p))


def _grouped(files: list[_File], key: Callable[[_File], str]) -> dict[str, list[_File]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return dict(sorted(groups.items()))


def _default_suffix(folder: Path, scans: list[_File], remarks: Remarks) -> str:
    suffixes = sorted({scan.suffix for scan in [s for s in scans if s.path.parent.name == "anat"] or scans})
    if not suffixes:
        raise InputError(f"{folder} holds labels or masks, but no scans. Give the BIDS folder, and this as --labels.")
    if len(suffixes) == 1:
        return suffixes[0]
    if _USUAL_SUFFIX not in suffixes:
        raise InputError(f"{folder} has scans of {some(suffixes, 12)}. Choose one: --set input.suffix={suffixes[0]}")
    remarks.notes.append(f"Of {some(suffixes, 12)}, the {_USUAL_SUFFIX} scans are used; input.suffix chooses.")
    return _USUAL_SUFFIX


def _chosen(files: list[_File], choice: str) -> list[_File]:
    """Of alternatives parted by |, the first that matches counts."""
    return next(filter(None, ([file for file in files if file.has(one)] for one in choice.split("|"))), [])


def _plainest(files: list[_File], among: tuple[str, ...] | None = None) -> list[_File]:
    """Drop each file whose name only adds entities to another's, as ce-gad_T1w does to T1w. `among` limits the keys."""

    def adds_to(file: _File, other: _File) -> bool:
        added = file.entities.items() - other.entities.items()
        is_longer = file.words == other.words and file.entities.items() > other.entities.items()
        return is_longer and (among is None or all(key in among for key, _ in added))

    return [file for file in files if not any(adds_to(file, other) for other in files)]


def _siblings(scan: _File, files: list[_File]) -> tuple[tuple[str, Path], ...]:
    """Give the visit's one scan of each other suffix. Of several, the one with the same run or entities is taken."""
    found = []
    for suffix, own in _grouped([file for file in files if file.suffix != scan.suffix], lambda f: f.suffix).items():
        same_run = [file for file in own if file.named_by("run") == scan.named_by("run")]
        own = [file for file in own if file.entities == scan.entities] or _plainest(same_run or own)
        found += [(suffix, own[0].path)] * (len(own) == 1)
    return tuple(found)


def _fits(file: _File, scan: _File, contrasts: set[str]) -> bool:
    """Tell whether nothing in a derived file's name says that it belongs to another scan or space."""
    named = {folded(word) for word in (*file.words, file.entities.get("space", ""), file.entities.get("mod", ""))}
    if named & contrasts - {folded(scan.suffix)} or file.path == scan.path:
        return False
    space = file.entities.get("space", "orig")
    spaces = {scan.entities["space"]} if "space" in scan.entities else {*_OWN_SPACES, scan.suffix}
    keys = ("acq", "ce", "rec", "run", "echo", "inv", "flip", "mt", "part", "chunk", "sample", "trc", "task")
    return space in spaces and all(file.entities[key] == scan.entities.get(key) for key in keys if key in file.entities)


def _marks(files: list[_File], role: str, settings: InputSettings) -> list[_File]:
    """Keep what is named as `role`. A mask serves as labels where there are none, and the other way round."""
    if role == "labels" and settings.label_suffix:
        return _chosen(files, settings.label_suffix)
    masks = [file for file in files if file.is_marked(_MASK_WORDS)]
    labels = [file for file in files if file.is_marked(_LABEL_WORDS) and file not in masks]
    return (labels or masks) if role == "labels" else (masks or labels)


def _endings(files: list[_File]) -> str:
    return some(sorted({file.ending for file in files}), 12)


def _several(folder: Path, doubtful: list[tuple[str, list[_File]]], what: str, setting: str | None) -> str:
    (visit, files), others = doubtful[0], [name for name, _ in doubtful[1:]]
    also = f" The same goes for {some(others, 3)}." if others else ""
    if len({file.ending for file in files}) == 1:
        return f"{folder}: {visit} has both {files[0].path.name} and {files[1].path.name}. Keep one.{also}"
    remedy = f"Choose one, as in --set {setting}={files[0].ending}" if setting else "Name one in a cohort table."
    return f"{folder}: {visit} has {len(files)} {what}: {_endings(files)}.{also} {remedy}"
