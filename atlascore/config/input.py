"""Settings for reading scans."""

from typing import Literal

from pydantic import Field

from atlascore.config.section import Settings


class InputSettings(Settings):
    """Reading scans, labels and cohorts."""

    series: str | None = None
    """The volume to take where a DICOM folder holds several: its name, description, series number or series UID."""
    channel: int | None = Field(default=None, ge=0)
    """The volume to take from a 4D file, or the channel of an nnU-Net folder, counted from 0."""
    suffix: str | None = None
    """The scans to take from a BIDS folder, such as T2w or acq-mprage_T1w. Unset: the only suffix, or else T1w."""
    label_suffix: str | None = None
    """The labels to take where BIDS derivatives hold several for a scan, such as desc-aseg_dseg."""
    label_names: str | None = None
    """Path of a table of label names and colours: CSV, Slicer .ctbl, FreeSurfer or ITK-SNAP. Unset: look beside the
    cohort."""
    structures: str | None = None
    """Path of a table that chooses and names the structures of RT structure sets, SEGs and .seg.nrrd files. Unset:
    those that most subjects share. off: do not look for labels in the subjects' DICOM folders."""
    label_geometry: Literal["header", "image"] = "header"
    """Where label maps and masks lie. Choose image if their headers are lost or wrong but their voxels match."""
    flat_scans: bool = False
    """Accept images that look like label maps, such as drawn phantoms, among ordinary scans."""
    nifti_form: Literal["auto", "sform", "qform"] = "auto"
    """Which of a NIfTI header's two placements counts where they disagree. auto follows ITK and 3D Slicer."""
    encoding: str | None = None
    """Code page of tables that are not Unicode, such as cp1251. Unset: the one whose paths exist, or else cp1252."""

    @property
    def structure_table(self) -> str | None:
        """The path in `structures`, if that is one."""
        return None if self.structures == "off" else self.structures
