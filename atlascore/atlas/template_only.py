"""Writing an atlas that is a template with labels, and holds no subjects.

It is made anew from the parts that are listed here. Nothing is copied from another atlas, so whatever files and
records those gain, none can slip into this one.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from atlascore.atlas.channel_files import StoredChannel
from atlascore.atlas.norms import Norms
from atlascore.atlas.shared_files import write_labels
from atlascore.atlas.stored import Atlas, Manifest
from atlascore.config import Config
from atlascore.findings import Cell, Section, Table
from atlascore.geometry import Image, LabelMap
from atlascore.geometry.intensity import Window
from atlascore.io.images.volumes import read_image, write_image
from atlascore.io.label_names import LabelName
from atlascore.io.tables import write_csv
from atlascore.report.ranking import volume_unit
from atlascore.report.template import write_template_report
from atlascore.templates.probabilities import Votes

_SETTINGS: Any = {"metric": True, "bias_correction": True, "channels": {"weights"}, "input": {"suffix"}}
"""Those that segmenting takes from an atlas. Others may hold paths and ids."""


@dataclass(frozen=True)
class TemplateOnly:
    """All that such an atlas holds."""

    template: Image
    """In its own units."""
    window: Window
    coverage: LabelMap
    votes: Votes
    names: dict[int, LabelName]
    norms: Norms
    config: Config
    description: str
    channels: dict[str, StoredChannel] = field(default_factory=dict)
    guided: bool = False
    """Whether a scan is placed a second time, on the labelled region."""

    def write(self, folder: Path, attention: list[str]) -> None:
        """Write the files and a report that opens with `attention`, and `atlas.json` last."""
        write_image(self.template, folder / "template.nii.gz")
        write_image(self.coverage, folder / "coverage.nii.gz")
        for name, channel in self.channels.items():
            channel.write(folder, "template", name)
        labels = write_labels(folder, self.votes, [])[1]
        manifest = Manifest(
            settings=self.config.model_dump(mode="json", include=_SETTINGS),
            description=self.description,
            references=[],
            method_flags={},
            mean_shape=False,
            window=self.window,
            rescaled=False,
            channels={name: channel.window for name, channel in self.channels.items()},
            label_names=self.names,
            subjects=[],
            norms=self.norms,
            guided=self.guided,
        )
        section, table = self._volumes()
        write_csv(folder / "norms.csv", table.columns, table.rows)
        write_template_report(
            folder / "report.html",
            self.description,
            attention,
            template=Atlas(folder, manifest).template(),
            labels=labels if self.names else None,
            probability=read_image(folder / "probability.nii.gz") if self.norms.labelled > 1 else None,
            names=self.names,
            sections=[section] if self.names else [],
        )
        manifest.write(folder / "atlas.json")

    def _volumes(self) -> tuple[Section, Table]:
        rows: list[list[Cell]] = [
            [value, self.names[value].name, norm.subjects, norm.median, norm.spread if norm.subjects > 1 else None]
            for value, norm in self.norms.volumes.items()
        ]
        table = Table("Volume norms", ["label", "name", "subjects", "median", "spread"], rows)
        measured = (
            "on the template"
            if self.norms.labelled == 1
            else "on the subjects' own labels. The spread is the standard deviation of the logarithm: 0.1 is about 10%"
        )
        return Section("Volumes", f"In {volume_unit(self.template.grid.ndim)}, measured {measured}.", [table]), table
