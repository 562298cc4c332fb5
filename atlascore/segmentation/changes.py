"""The change in each structure's volume between a person's scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from atlascore.findings import Cell, Section, Table
from atlascore.io.label_names import LabelName
from atlascore.io.tables import write_csv

_COLUMNS = "person from to label name volume_from volume_to change change_percent unit compared"
_SHOWN = 20
_TEXT = (
    "From each person's first scan to each later one, in percent of the mean of both volumes. Only what all of the "
    f"person's scans show is compared. These are up to {_SHOWN} changes for each pair of scans, the largest in volume "
    "first; changes.csv has them all. Two scans of one day can differ by a percent, and more in a small structure."
)


@dataclass(frozen=True)
class Visit:
    """The volumes, by label, in one of a person's scans."""

    id: str
    person: str
    shared: dict[int, float]
    """Of the part that all of the person's scans show."""
    whole: dict[int, float]


def write_changes(path: Path, visits: Sequence[Visit], names: Mapping[int, LabelName], unit: str) -> list[Section]:
    """Compare each person's later scans with the first that is listed, if anyone has several."""
    firsts: dict[str, Visit] = {}
    rows: list[list[Cell]] = []
    shown: list[list[Cell]] = []
    for visit in visits:
        if (first := firsts.setdefault(visit.person, visit)) is visit:
            continue
        pair, own = [visit.person, first.id, visit.id], []
        for label, after in visit.shared.items():
            before, whole = first.shared[label], first.whole[label] + visit.whole[label]
            change, both = after - before, after + before
            percent, compared = (round(200 * change / both, 4), round(both / whole, 3)) if both else (None, None)
            volumes = [float(f"{volume:.8g}") for volume in (before, after, change)]
            rows.append([*pair, label, names[label].name, *volumes, percent, unit, compared])
            own.append((abs(change), [*pair, names[label].name, before, after, percent]))
        shown += [row for _, row in sorted(own, key=lambda entry: -entry[0])[:_SHOWN]]
    if not rows:
        return []
    write_csv(path, _COLUMNS.split(), rows)
    columns = ["Person", "From", "To", "Structure", "Before", "After", "Change (%)"]
    return [Section("Changes in volume", _TEXT, [Table("The largest changes", columns, shown)])]
