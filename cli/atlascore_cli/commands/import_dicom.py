"""`atlascore import`."""

from pathlib import Path
from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Out, Shared


def import_dicom(
    folder: Annotated[Path, typer.Argument(metavar="DICOM_DIR", help="A folder or zip of DICOM files, at any depth.")],
    *,
    out: Out,
    shared: Shared,
) -> Outcome:
    """Convert DICOM series to NIfTI files, one per volume, and their labels to .seg.nrrd."""
    files = atlascore.import_dicom(folder, out, config=shared.config(), progress=shared.progress)
    labels = sorted(out.glob("*.seg.nrrd"))
    return Outcome("\n".join(map(str, files + labels)), {"files": files, "labels": labels})
