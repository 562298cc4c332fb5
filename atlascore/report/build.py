"""The report of an atlas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from atlascore.findings import Section
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.io.label_names import LabelName, named
from atlascore.report.methods import Methods
from atlascore.report.page import write_page
from atlascore.report.previews import Preview, aligned_preview
from atlascore.report.ranking import fit_chart, urgency, volume_unit
from atlascore.report.viewer import Viewer
from atlascore.wording import counted

_SLICES = 24


@dataclass(frozen=True)
class SubjectRow:
    """How one subject lies on the template."""

    id: str
    fit: float
    """Similarity to the template; 1 is a perfect match."""
    coverage: float
    """Share of the template that the scan covers, from 0 to 1."""
    folds: int
    flags: Sequence[str] = ()
    """Sentences on what needs attention."""
    preview: Preview | None = None
    """From `aligned_preview`."""
    volumes: Mapping[int, float] = field(default_factory=dict)
    """By label, in the subject's own space."""
    notes: Sequence[str] = ()
    """Sentences on how the scan was read."""


@dataclass(frozen=True)
class _Structure:
    value: int
    label: LabelName
    on_template: float
    volumes: list[float]

    @property
    def mean(self) -> float | None:
        return float(np.mean(self.volumes)) if self.volumes else None

    @property
    def deviation(self) -> float | None:
        return float(np.std(self.volumes, ddof=1)) if len(self.volumes) > 1 else None

    @property
    def quantiles(self) -> list[float]:
        return np.percentile(self.volumes, [0, 25, 50, 75, 100]).tolist()


def write_build_report(
    path: Path,
    subjects: Sequence[SubjectRow],
    *,
    template: Image,
    methods: Methods,
    variability: Image | None = None,
    labels: LabelMap | None = None,
    probability: Image | None = None,
    names: Mapping[int, LabelName] | None = None,
    sections: Sequence[Section] = (),
) -> None:
    """Write the page. All images lie on the template's grid; `probability` is that of the most probable label."""
    counts = {} if labels is None else labels.counts()
    names = named(sorted({*counts, *(value for subject in subjects for value in subject.volumes)}), names or {})
    structures = [
        _Structure(
            value,
            label,
            counts.get(value, 0) * template.grid.voxel_volume,
            [subject.volumes[value] for subject in subjects if subject.volumes.get(value)],
        )
        for value, label in names.items()
    ]
    rows = sorted(subjects, key=lambda subject: urgency(subject.fit, subject.flags))
    labelled = f", with {counted(len(names), 'label')}" if names else ""
    write_page(
        path,
        "build.html",
        title="Atlas report",
        summary=f"{counted(len(subjects), 'subject')}{labelled}. Method {methods.config.method}, engine "
        f"{methods.config.engine}. The template has {size_in_words(template.grid)}.",
        attention=[],
        rows=rows,
        flagged=[(row.id, row.flags) for row in rows if row.flags],
        fits=fit_chart([(subject.id, subject.fit, bool(subject.flags)) for subject in subjects]),
        viewer=_viewer(template, variability, labels, probability, names),
        beneath=aligned_preview(template, template),
        structures=structures,
        unit=volume_unit(template.grid.ndim),
        sections=sections,
        methods=methods,
    )


def _viewer(
    template: Image,
    variability: Image | None,
    labels: LabelMap | None,
    probability: Image | None,
    names: Mapping[int, LabelName],
) -> Viewer:
    viewer = Viewer(template, _SLICES)
    viewer.add_image("Template", "The aligned subjects' mean. It is sharp where they agree.", template)
    if variability is not None:
        text = "Standard deviation of the aligned subjects' intensities. Bright edges are where alignment is hardest."
        viewer.add_map("Variability", text, variability)
    if labels is not None:
        viewer.add_labels("Labels", "The most probable label. The table of volumes gives the colours.", labels, names)
        if probability is not None:
            viewer.add_probability(probability, labels)
    return viewer


def size_in_words(grid: Grid) -> str:
    """Give the number and size of a grid's voxels."""
    shape = " × ".join(str(n) for n in grid.shape[::-1][: grid.ndim])
    spacing = " × ".join(f"{step:.3g}" for step in grid.spacing[::-1][: grid.ndim])
    return f"{shape} {'voxels' if grid.ndim == 3 else 'pixels'} of {spacing} mm"
