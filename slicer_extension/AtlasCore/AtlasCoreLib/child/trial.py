"""The trial of a new installation."""

import re
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import atlascore
from atlascore.errors import InputError
from atlascore.io.images.volumes import write_image
from atlascore.phantom import phantom
from atlascore.tasks import OnProgress, Progress

_SHIFT = np.array([12.0, -9.0])
_TOLERANCE = 2.0  # Millimetres, which is less than half a pixel.


def load_libraries() -> dict[str, str]:
    """Import each library that atlascore requires, also those that a run loads late, and give their versions."""
    required = [re.split(r"[^\w.-]", line)[0] for line in metadata.requires("atlascore") or [] if ";" not in line]
    versions = {name: metadata.version(name) for name in required}
    for name in required:
        files = metadata.files(name) or []
        for file in (file for file in files if file.parts[1:] == ("__init__.py",)):
            import_module(file.parts[0])
    return versions


def find_a_shift(folder: Path, progress: OnProgress) -> None:
    """Register a generated slice to a shifted copy. That compiles kernels, and reads and writes each kind of file."""

    def say(event: Progress) -> None:
        if event.kind != "progress":  # A bar would seem to be that of the whole installation.
            progress(event)

    config = atlascore.Config(engine="rigid")
    fixed, moving = folder / "fixed.nii.gz", folder / "moving.nrrd"
    write_image(phantom(0, size=48, ndim=2)[0], fixed)
    image = sitk.ReadImage(str(fixed))
    image.SetOrigin(image.GetOrigin() + _SHIFT)
    sitk.WriteImage(image, str(moving))
    out = atlascore.register(fixed, moving, folder / "out", config=config, progress=say)
    error = np.linalg.norm(sitk.ReadTransform(str(out / "to_fixed.h5")).TransformPoint((0.0, 0.0)) - _SHIFT)
    if not error < _TOLERANCE:
        raise InputError(f"A trial registration was wrong by {error:.1f} mm.")
