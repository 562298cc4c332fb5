"""Settings for segmenting."""

from typing import Literal

from pydantic import Field

from atlascore.config.section import Settings


class SegmentSettings(Settings):
    """Segmenting new scans."""

    structures: list[int | str] = Field(default_factory=list)
    """Names or label values of the only structures to segment, which is faster. Empty: all of the atlas's."""
    subjects: int | None = Field(None, ge=1, le=200)
    """How many of the atlas's subjects, the most like the scan, take part. Unset: from the preset."""
    patch_radius: int | None = Field(None, ge=1, le=10)
    """Radius in voxels of the patches that fusions joint and weighted compare. Unset: 1 in 3D, 3 in 2D."""
    search_radius: float | None = Field(None, ge=0, le=8)
    """How many voxels away those fusions look for a better patch. Unset: from the preset."""
    correction: bool = True
    """Correct the usual errors of fusion joint, and give an expected Dice. build learns both from the labels."""
    boxes: Literal["fused", "lowest_ssd", "cumulative", "median", "majority"] = "fused"
    """A structure's box: that of its fused label, or one of Prada and Grupp's rules over the subjects' boxes."""
    surfaces: bool = False
    """Also write each structure's surface. Needs vtk."""
    rtstruct: bool = False
    """For a DICOM scan, also write an RT structure set. It carries the patient's identity."""
