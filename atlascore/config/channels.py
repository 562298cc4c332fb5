"""Settings of further channels."""

import math

from pydantic import Field, field_validator

from atlascore.config.section import Settings


class ChannelSettings(Settings):
    """Further scans of each subject, such as a T2 beside the T1."""

    weights: list[str] = Field(default_factory=list)
    """How much channels count against the main scan, as in t2=0.5,flair=2. Others count 1, or less if their voxels are
    larger."""

    @field_validator("weights")
    @classmethod
    def _are_weights(cls, entries: list[str]) -> list[str]:
        for entry in entries:
            name, weight = _parsed(entry)
            if not (name and 0 <= weight <= 100):
                raise ValueError("write NAME=WEIGHT, with a weight from 0 to 100")
        return entries

    @property
    def named(self) -> dict[str, float]:
        """The weights that are set, by the channel's name in lower case."""
        return dict(map(_parsed, self.weights))

    def weight(self, name: str) -> float:
        """Give one channel's weight."""
        return self.named.get(name.lower(), 1.0)


def _parsed(entry: str) -> tuple[str, float]:
    name, _, number = entry.partition("=")
    try:
        return name.strip().lower(), float(number)
    except ValueError:
        return name, math.nan
