"""The base of every group of settings."""

from pydantic import BaseModel, ConfigDict

import atlascore


class Settings(BaseModel):
    """Immutable, and strict about names. A field's docstring is its help text everywhere."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=atlascore._with_help,
        defer_build=True,
    )
