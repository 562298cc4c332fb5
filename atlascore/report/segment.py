"""The report of a batch of segmented scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from atlascore.findings import Section
from atlascore.io.label_names import LabelName, named
from atlascore.report.methods import Methods
from atlascore.report.page import write_page
from atlascore.report.previews import Preview
from atlascore.report.ranking import fit_chart, urgency, volume_unit
from atlascore.wording import counted


@dataclass(frozen=True)
class ScanRow:
    """What became of one scan."""

    id: str
    fit: float | None = None
    """Similarity to the template; 1 is a perfect match."""
    confidence: float | None = None
    """Mean over the labelled voxels, from 0 to 1."""
    flags: Sequence[str] = ()
    """Sentences on what needs attention."""
    failure: str | None = None
    """Why there is no result."""
    preview: Preview | None = None
    """From `labelled_preview`."""
    volumes: Mapping[int, float] = field(default_factory=dict)
    percentiles: Mapping[int, float] = field(default_factory=dict)
    """By label, the volume's place among the atlas's subjects, from 0 to 100."""
    notes: Sequence[str] = ()
    """Sentences on how the scan was read."""
    ndim: int = 3
    expected: Mapping[int, float] = field(default_factory=dict)
    """By label, the Dice to expect."""

    @property
    def mean_expected(self) -> float | None:
        """Over the structures that were found."""
        found = [dice for label, dice in self.expected.items() if self.volumes.get(label)]
        return sum(found) / len(found) if found else None

    @property
    def weakest(self) -> list[int]:
        """Up to three structures that were found, the one of the lowest expected Dice first."""
        return sorted((label for label in self.expected if self.volumes.get(label)), key=self.expected.__getitem__)[:3]

    @property
    def problems(self) -> list[str]:
        """The failure, if any, and the flags."""
        return [f"Not segmented. {self.failure}"] * bool(self.failure) + list(self.flags)


def write_segment_report(
    path: Path,
    scans: Sequence[ScanRow],
    *,
    names: Mapping[int, LabelName],
    methods: Methods,
    sections: Sequence[Section] = (),
) -> None:
    """Write the page, with failed and flagged scans first."""
    done = [scan for scan in scans if not scan.failure]
    failed = f", {len(scans) - len(done)} failed" if len(done) < len(scans) else ""
    fits = [(scan.id, scan.fit, bool(scan.flags)) for scan in done if scan.fit is not None]
    rows = sorted(scans, key=lambda scan: (not scan.failure, urgency(scan.fit, scan.problems)))
    write_page(
        path,
        "segment.html",
        title="Segmentation report",
        summary=f"{counted(len(done), 'scan')} segmented{failed}. Fusion {methods.config.fusion}, engine "
        f"{methods.config.engine}.",
        attention=[],
        expecting=any(scan.expected for scan in scans),
        rows=rows,
        flagged=[(row.id, row.problems) for row in rows if row.problems],
        fits=fit_chart(fits) if len(fits) > 2 else None,
        names=named(sorted({value for scan in scans for value in scan.volumes}), names),
        unit=volume_unit(done[0].ndim if done else 3),
        sections=sections,
        methods=methods,
    )
