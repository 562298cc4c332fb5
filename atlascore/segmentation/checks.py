"""Judging a segmented scan against the atlas's cohort."""

from collections.abc import Mapping, Sequence

import numpy as np

from atlascore.config import Config
from atlascore.fusion.effort import is_close_match

Volumes = Mapping[int, float]

_POOR_FIT = 0.75  # Of the fit that nine in ten of the atlas's own subjects reach.
_POOR_ROUGH_FIT = 0.2  # The same, for an engine or a metric whose fits are lower anyway.
_WHOLE = 0.95
_ODD_SIZE = 1.6  # Times the largest subject's total volume, or the smallest's divided by this.


def percentiles(volumes: Volumes, cohort: Sequence[Volumes]) -> dict[int, float]:
    """Give each volume's place from 0 to 100 among the subjects that have its label. An equal volume counts half."""
    places = {}
    for label, volume in volumes.items():
        if known := [subject[label] for subject in cohort if label in subject]:
            places[label] = float(50 + 50 * np.mean(np.sign(volume - np.array(known))))
    return places


def doubts(
    fit: float, fits: Sequence[float], covered: float, volumes: Volumes, cohort: Sequence[Volumes], config: Config
) -> list[str]:
    """Say in words why a scan may not belong to the atlas, whose subjects have `fits` and the volumes `cohort`.

    `covered` is the share of the structures that lies in the scan's field of view.
    """
    flags, usual_fit = [], np.percentile(fits, 10)
    if fit < (_POOR_FIT if is_close_match(config) else _POOR_ROUGH_FIT) * usual_fit:
        flags.append(
            f"It fits the template poorly: {fit:.2f}, where at least {usual_fit:.2f} is usual. It may show "
            "another organ, or its alignment may have failed."
        )
    if covered < _WHOLE:
        flags.append(f"Its field of view holds only {covered:.0%} of the structures, so volumes are too small.")
    drawn = {label: known for label in volumes if (known := [own[label] for own in cohort if label in own])}
    usual = {label: float(np.median(known)) for label, known in drawn.items()}  # Stands in where one is not drawn.
    totals = [sum(subject.get(label, median) for label, median in usual.items()) for subject in cohort]
    total = sum(volumes.values())
    if total == 0:
        flags.append("None of the structures was found.")
    elif not min(totals) * covered / _ODD_SIZE <= total <= max(totals) * _ODD_SIZE:
        flags.append(
            f"Its structures have {total / np.median(totals):.2g} times the volume that is usual in the atlas. "
            "Check its voxel spacing, and that it shows the same anatomy."
        )
    return flags
