"""Label files whose structures go by name: finding them in subjects' folders, and one choice for a whole cohort."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.cohorts.sources import Source, is_dicom
from atlascore.io.dicom.signature import dicom_files, dicom_label_files, holds_labels
from atlascore.io.images.volumes import extension, read_raw
from atlascore.io.label_names import LabelName
from atlascore.io.labels.choosing import Listing, choose
from atlascore.io.labels.slicer_segments import FROM_DICOM, drawn_segments
from atlascore.io.labels.structures import listed

Names = Mapping[int, LabelName]


def with_own_labels(source: Source) -> Source:
    """Let a DICOM folder that holds an RT structure set or a SEG be its own labels."""
    try:
        is_labelled = source.labels is None and is_dicom(source) and dicom_label_files(source.image)
    except InputError:  # Reading the scan will say so.
        return source
    return replace(source, labels=source.image) if is_labelled else source


def with_structures(
    sources: list[Source],
    settings: InputSettings,
    names: Callable[[], Names] = dict,
    *,
    atlas_names: Names | None = None,
) -> tuple[list[Source], list[str]]:
    """Give all subjects one choice of structures, if some of their label files need one, and notes on it.

    `names` gives the cohort's table of names. For an atlas that has labels, their names make the choice.
    """
    labelled = [source for source in sources if source.labels]
    listings = listings_of([(source.labels, source.image) for source in labelled if source.labels], settings)
    if not listings:
        unused = "input.structures is not used: no labels are an RT structure set, a SEG or a .seg.nrrd."
        return sources, [unused] * bool(settings.structure_table and all(_is_plain(own.labels) for own in labelled))
    known = {**names(), **(atlas_names or {})}
    try:
        choice, notes = choose(list(listings.values()), settings, known, only_known=bool(atlas_names))
    except InputError as error:
        found = all(source.labels == source.image for source in labelled) and not settings.structure_table
        raise InputError(f"{error}{', or input.structures=off to go without labels' * found}") from None
    plain = [source.id for source in labelled if source.labels not in listings and _is_plain(source.labels)]
    unnamed = atlas_names and all(label.name == f"Label {value}" for value, label in atlas_names.items())
    if choice.arbitrary and (plain or unnamed) and (len(choice.wanted) > 1 or len(known) > 1):
        raise InputError(
            f"The labels of {plain[0] if plain else 'the atlas'} are numbers without names, and nothing says which of "
            f"them are {listed([wanted.label.name for wanted in choice.wanted])}. Give a table with the columns name "
            "and value: --set input.structures=FILE"
        )
    return [replace(source, structures=choice) if source.labels else source for source in sources], notes


def stated_names(paths: Sequence[Path]) -> dict[int, LabelName]:
    """Give the names that label files have for their values. What segment wrote has them in the file beside it."""
    names: dict[int, LabelName] = {}
    for path in paths:
        with suppress(InputError, ValueError):
            path = path.with_name("labels.seg.nrrd") if path.name == "labels.nii.gz" else path
            header = _segment_header(path)
            listing = drawn_segments(header) if header or _is_plain(path) else _dicom_listing(path, None)
            names = {own.number: own.label for own in listing if own.is_value} | names
    return names


def listings_of(files: Sequence[tuple[Path, Path | None]], settings: InputSettings) -> dict[Path, Listing]:
    """List the structures of each label file, given with its image, or of none if their own values will serve.

    They will not if there is a table of structures, or if a file comes from DICOM or has segments that overlap.
    """
    listings, needed = dict[Path, Listing](), bool(settings.structure_table)
    for path, image in files:
        try:
            if header := _segment_header(path):
                listings[path] = drawn_segments(header)
                layers = {header.get(f"Segment{n}_Layer", n) for n in range(len(listings[path]))}
                needed = needed or any(FROM_DICOM in text for text in header.values())
                needed = needed or (layers != {"0"} and read_raw(path, settings, labels=True).by_name)
            elif not _is_plain(path):
                listings[path], needed = _dicom_listing(path, image), True
        except (InputError, ValueError):  # Reading the subject will say what is wrong.
            continue
    return listings if needed else {}


def _is_plain(path: Path | None) -> bool:
    """Tell a label map from DICOM labels. What cannot be read is neither."""
    try:
        return bool(path and path.exists() and ((extension(path) and path.is_file()) or not dicom_label_files(path)))
    except (InputError, OSError):
        return False


def _segment_header(path: Path) -> dict[str, str]:
    if not extension(path).endswith((".nrrd", ".nhdr")):
        return {}
    from atlascore.io.images.formats import nrrd_fields

    header = nrrd_fields(path)
    return header if "Segment0_ID" in header else {}


def _dicom_listing(path: Path, image: Path | None) -> Listing:
    from atlascore.io.dicom.label_files import open_all

    if not (files := dicom_label_files(path)):
        raise ValueError("no label file")
    sample = next((file for file in dicom_files(image) if not holds_labels(file)), None) if image else None
    return [structure for file in open_all(path, files, sample) for structure in file.structures]
