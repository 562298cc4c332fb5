"""The report of an atlas that holds no subjects."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from atlascore.findings import Section
from atlascore.geometry import Image, LabelMap
from atlascore.io.label_names import LabelName
from atlascore.report.build import size_in_words
from atlascore.report.page import write_page
from atlascore.report.viewer import Viewer
from atlascore.wording import counted

_SLICES = 24


def write_template_report(
    path: Path,
    description: str,
    attention: Sequence[str],
    *,
    template: Image,
    labels: LabelMap | None,
    probability: Image | None,
    names: Mapping[int, LabelName],
    sections: Sequence[Section],
) -> None:
    """Write the page. All images lie on the template's grid."""
    viewer = Viewer(template, _SLICES)
    viewer.add_image("Template", "What new scans are registered to.", template)
    if labels is not None:
        viewer.add_labels("Labels", "What new scans are given. Check that they lie on the anatomy.", labels, names)
        if probability is not None:
            viewer.add_probability(probability, labels)
    write_page(
        path,
        "template.html",
        title="Atlas report",
        summary=f"{description} It has {size_in_words(template.grid)}, and {counted(len(names), 'label')}.",
        attention=attention,
        viewer=viewer,
        sections=sections,
        methods=None,
    )
