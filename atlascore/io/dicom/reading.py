"""Choosing and reading the one volume that stands for a subject."""

import itertools
from dataclasses import replace
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.archives import is_folder
from atlascore.io.dicom.assembly import assemble
from atlascore.io.dicom.pixels import UndecodableError
from atlascore.io.dicom.signature import has_signature
from atlascore.io.dicom.survey import Survey, Volume, survey
from atlascore.io.raw import Raw

_MOST_LISTED = 40


def read_dicom(path: Path, settings: InputSettings) -> Raw:
    """Read the volume in a file or folder or, of several, the one that the settings name."""
    if not is_folder(path) and not has_signature(path):
        raise InputError(
            f"{path} is not DICOM, and its extension names no image format. "
            "Give NIfTI, NRRD, MetaImage, MGZ, PNG, TIFF or DICOM."
        )
    found = survey(path)
    volume = choose(found, settings.series)
    raw = read_volume(found, volume)
    notes = [*raw.notes, *found.passed_over_note(), *damage_notes(found)]
    if len(found.volumes) > 1:
        notes.insert(0, f"Volume {volume.name} was used, of the {len(found.volumes)} in the folder.")
    if settings.series is None:
        notes += [refusal(other) for other in found.volumes if other.refusal]
    if raw.grid.ndim == 2 and volume.series.modality in ("CT", "MR") and not is_folder(path):
        notes.append("The DICOM file is a single slice. To read the volume that it belongs to, give its folder.")
    return replace(raw, notes=notes)


def choose(found: Survey, wanted: str | None) -> Volume:
    """Give the only usable volume, or the only one that `wanted` names. Otherwise list them and ask."""
    matches = candidates(found, wanted)
    usable = [volume for volume in matches if not volume.refusal]
    if not usable:
        raise InputError("\n".join(f"{found.root}: {refusal(volume)}" for volume in matches))
    if len(usable) > 1:
        which = f" that match {wanted!r}" if wanted else ""
        raise InputError(
            f"{found.root} holds {len(usable)} volumes{which}. Choose one by name, description, series number or UID, "
            f"with the setting input.series (--set input.series={usable[0].name}) or a cohort table's series column:"
            + _listed(usable)
        )
    return usable[0]


def candidates(found: Survey, wanted: str | None) -> list[Volume]:
    """Give the volumes that `wanted` names, or all. Of alternatives parted by |, the first that matches counts."""
    if not found.volumes and not (wanted and found.set_aside):
        details = " ".join([*found.passed_over_note(), *damage_notes(found)]) or "Check the path."
        if found.label_files:
            details = "An RT structure set or a SEG is no scan: give it as the labels of its series."
        if found.set_aside:
            details += " To take one all the same, choose it with the setting input.series:" + _listed(found.set_aside)
        raise InputError(f"{found.root} holds no DICOM volume or radiograph. {details}")
    if not wanted:
        return found.volumes
    for choice in filter(None, (" ".join(choice.casefold().split()) for choice in wanted.split("|"))):
        for fits, volumes in itertools.product((_is_named, _is_described), (found.volumes, found.set_aside)):
            if matches := [volume for volume in volumes if fits(volume, choice)]:
                found.take(matches)
                return matches
    raise InputError(
        f"{found.root} holds no volume that matches {wanted!r}. Set input.series to one of these:"
        + _listed(found.volumes + found.set_aside)
    )


def read_volume(found: Survey, volume: Volume) -> Raw:
    """Decode and place a volume. A damaged file among its own is refused, since it may be one of its slices."""
    folders = {frame.file.parent for frame in volume.stack.frames}
    if beside := [file for file in found.damaged if file.parent in folders]:
        raise InputError(
            f"{found.root}: {found.shown(beside[0])} is truncated or damaged, and may be a slice of {volume.name}. "
            "Copy it again, or remove it."
        )
    try:
        return assemble(f"{found.root}: {volume.name}", volume.stack)
    except UndecodableError as error:
        raise InputError(f"{found.root}: {found.shown(error.file)} of {volume.name} {error}.") from None


def refusal(volume: Volume) -> str:
    """Name what cannot be read, and say why."""
    return f"Series {volume.name} is refused: {volume.refusal}"


def damage_notes(found: Survey) -> list[str]:
    """Tell of the files whose headers cannot be read, if there are any."""
    if not found.damaged:
        return []
    return [f"Truncated or damaged DICOM files: {len(found.damaged)}, such as {found.shown(found.damaged[0])}."]


def _is_named(volume: Volume, choice: str) -> bool:
    series = volume.series
    number = choice.lstrip("0") or "0"
    return number == series.number or choice in (volume.name.casefold(), series.uid, series.description.casefold())


def _is_described(volume: Volume, choice: str) -> bool:
    """Tell whether every word of the choice is part of the description, or is a qualifier such as echo2."""
    description = volume.series.description.casefold()
    return not choice.isdecimal() and all(w in description or w in volume.stack.qualifiers for w in choice.split())


def _listed(volumes: list[Volume]) -> str:
    lines = [volume.summary() for volume in volumes[:_MOST_LISTED]]
    more = [f"and {len(volumes) - _MOST_LISTED} more"] * (len(volumes) > _MOST_LISTED)
    return "".join(f"\n  {line}" for line in lines + more)
