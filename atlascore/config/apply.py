"""Settings for moving images through transforms."""

from typing import Any, Literal

from pydantic import field_validator

from atlascore.config.section import Settings


class ApplySettings(Settings):
    """The apply command."""

    interpolation: Literal["linear", "nearest", "cubic"] = "linear"
    """How values are taken between voxels. nearest keeps the values and their type; cubic is a B-spline."""
    fill: Literal["auto", "nan"] | float = "auto"
    """The value where the image does not reach, or is NaN. auto: air for a CT, else its plain background, else 0."""

    @field_validator("fill", mode="before")
    @classmethod
    def _name_nan(cls, value: Any) -> Any:
        """JSON, in which settings are saved, has no NaN."""
        return "nan" if str(value).lower() == "nan" else value
