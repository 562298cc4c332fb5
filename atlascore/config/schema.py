"""The root of the schema, and its reading from and writing to TOML."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from atlascore.config.apply import ApplySettings
from atlascore.config.bundling import AbsorbSettings, DemonsSettings
from atlascore.config.channels import ChannelSettings
from atlascore.config.composition import CompositionSettings, MeshSettings, ShapeModelSettings
from atlascore.config.core import AffineSettings, DiffeoSettings, MeanSettings, OutputSettings, TemplateSettings
from atlascore.config.evaluate import EvaluateSettings
from atlascore.config.facet import FacetSettings
from atlascore.config.input import InputSettings
from atlascore.config.midsagittal import MidsagittalSettings
from atlascore.config.section import Settings
from atlascore.config.segment import SegmentSettings
from atlascore.config.selection import SelectionSettings, TpsSettings
from atlascore.config.text import dotted, read_toml, value_of, write_toml
from atlascore.errors import InputError

MACHINE_SETTINGS = ("jobs", "scheduler")
"""They say where work is done, and have no effect on results."""


class Config(Settings):
    """Every setting of atlascore."""

    preset: Literal["default", "fast", "best"] = "default"
    """Trades time for accuracy in the settings that are left unset."""
    method: Literal["mean", "target", "tree", "absorb", "composition"] = "mean"
    """How a cohort is brought into one space."""
    engine: Literal["diffeo", "rigid", "affine", "midsagittal", "tps", "demons", "facet", "mesh"] = "diffeo"
    """How one image is registered to another."""
    fusion: Literal["joint", "vote", "weighted", "staple", "single"] = "joint"
    """How the atlas subjects' labels are merged on a new scan."""
    metric: Literal["correlation", "mutual_information"] = "correlation"
    """Similarity for engines rigid, affine and diffeo. Where contrasts are found to differ, correlation adapts."""
    bias_correction: bool = False
    """Remove slow intensity drift from each scan with N4 before registering it."""
    align_by_labels: bool = True
    """Let a cohort's labels guide its alignment. Turn it off for a study that needs one blind to the labels."""
    seed: int = Field(0, ge=0, lt=2**32)
    """Seed of every random choice."""
    jobs: int | None = Field(None, ge=1, le=1024)
    """Number of workers. Unset: from the cores and memory that the process may use. Results do not depend on it."""
    scheduler: str | None = None
    """Address of a dask.distributed scheduler whose workers share this file system. Unset: local threads."""

    input: InputSettings = Field(default_factory=InputSettings)
    channels: ChannelSettings = Field(default_factory=ChannelSettings)
    template: TemplateSettings = Field(default_factory=TemplateSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    affine: AffineSettings = Field(default_factory=AffineSettings)
    diffeo: DiffeoSettings = Field(default_factory=DiffeoSettings)
    midsagittal: MidsagittalSettings = Field(default_factory=MidsagittalSettings)
    tps: TpsSettings = Field(default_factory=TpsSettings)
    demons: DemonsSettings = Field(default_factory=DemonsSettings)
    facet: FacetSettings = Field(default_factory=FacetSettings)
    mesh: MeshSettings = Field(default_factory=MeshSettings)
    mean: MeanSettings = Field(default_factory=MeanSettings)
    selection: SelectionSettings = Field(default_factory=SelectionSettings)
    absorb: AbsorbSettings = Field(default_factory=AbsorbSettings)
    composition: CompositionSettings = Field(default_factory=CompositionSettings)
    shape_model: ShapeModelSettings = Field(default_factory=ShapeModelSettings)
    segment: SegmentSettings = Field(default_factory=SegmentSettings)
    apply: ApplySettings = Field(default_factory=ApplySettings)
    evaluate: EvaluateSettings = Field(default_factory=EvaluateSettings)

    @model_validator(mode="after")
    def _imply_metric(self) -> Self:
        """Fill in the metric for facet.absolute, on whose images correlation would send the affine start astray."""
        if self.engine == "facet" and self.facet.absolute and self.metric != "mutual_information":
            if "metric" in self.model_fields_set:
                raise InputError(
                    f"Setting facet.absolute needs metric mutual_information, not {self.metric}. "
                    "Leave metric out, or set facet.absolute=false."
                )
            # It stays out of the named settings, so a copy with another engine goes back to the default.
            object.__setattr__(self, "metric", "mutual_information")
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file. What it leaves out or leaves at the default gives way to an atlas's own settings."""
        try:
            # The file that `to_toml` writes lists every setting, so being listed does not show that one was meant.
            return cls().updated(without_defaults(dotted(read_toml(Path(path)))))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """Give a copy with some settings changed, by dotted name: `{"engine": "affine", "diffeo.step": 0.4}`.

        A value may also be the text that follows `KEY=` on a command line.
        """
        values, known = self.model_dump(exclude_unset=True), dotted(self.model_dump())
        for key, value in changes.items():
            if key not in known:
                raise InputError(_unknown(key, list(known)))
            *sections, name = key.split(".")
            model: Any = type(self)
            place = values
            for section in sections:
                model, place = model.model_fields[section].annotation, place.setdefault(section, {})
            place[name] = value_of(value, model.model_fields[name].annotation) if isinstance(value, str) else value
        try:
            return self.model_validate(values)
        except ValidationError as error:
            problems = (
                f"Setting {'.'.join(map(str, problem['loc']))} cannot be {problem['input']!r}. {problem['msg']}."
                for problem in error.errors()
            )
            raise InputError("\n".join(problems)) from None

    def to_toml(self) -> str:
        """Give every setting as TOML, with its help as a comment."""
        return write_toml(self)


def named_settings(config: Config) -> dict[str, Any]:
    """Give, by dotted name, the settings that were given a value, be it the default."""
    return dotted(config.model_dump(exclude_unset=True))


def without_defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the settings, by dotted name, that have their default value."""
    defaults = dotted(Config().model_dump())
    return {key: value for key, value in values.items() if key not in defaults or value != defaults[key]}


def _unknown(key: str, known: list[str]) -> str:
    similar = [name for name in known if name.split(".")[-1] == key.lower()] or difflib.get_close_matches(key, known, 1)
    hint = f" Did you mean {' or '.join(similar)}?" if similar else ""
    return f"There is no setting {key!r}.{hint} `atlascore config` lists every setting."
