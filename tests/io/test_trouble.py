"""The machine's failures are not put down to the file."""

import errno
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid

from atlascore import Config, InputError
from atlascore.io import trouble
from atlascore.io.images import volumes
from atlascore.runner.run import open_run
from tests.io.dicom_series import radiograph

CAPPED = """
import resource, sys, psutil
from atlascore.io.images.volumes import read_image

for path in sys.argv[2:]:
    read_image(path)
for path in sys.argv[2:]:
    cap = psutil.Process().memory_info().vms + int(sys.argv[1]) * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (cap, resource.RLIM_INFINITY))
    try:
        read_image(path)
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_an_intact_file_under_a_memory_cap_is_not_called_damaged(tmp_path):
    pixels = np.zeros((4096, 5000), np.uint16)
    paths = [tmp_path / name for name in ("a.nrrd", "a.mha", "a.hdr", "plain.dcm", "packed.dcm")]
    for path in paths[:3]:
        sitk.WriteImage(sitk.GetImageFromArray(pixels), path)
    (dataset,) = radiograph(pixels)
    dataset.save_as(paths[3], enforce_file_format=True)
    dataset.compress(uid.JPEGLSLossless)
    dataset.save_as(paths[4], enforce_file_format=True)
    done = subprocess.run([sys.executable, "-c", CAPPED, "12", *paths], capture_output=True, text=True, check=False)
    assert done.stdout.splitlines() == [f"Out of memory while reading {path}." for path in paths], done.stderr


def failing(times, then):
    errors = [OSError(errno.ESTALE, "Stale file handle") for _ in range(times)]

    def call(*given, **named):
        if errors:
            raise errors.pop()
        return then(*given, **named)

    return call


def test_a_passing_file_error_costs_neither_a_scan_nor_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr(trouble, "WAITS_SECONDS", (0, 0))
    sitk.WriteImage(sitk.GetImageFromArray(np.eye(3)), tmp_path / "a.nii")
    monkeypatch.setattr(volumes, "read_nifti", failing(2, volumes.read_nifti))
    assert volumes.read_image(tmp_path / "a.nii").voxels.sum() == 3
    with pytest.raises(InputError, match="keeps failing"), open_run(tmp_path / "out", "build", {}, Config()) as run:
        run.keep("Work", failing(3, int))
    with open_run(tmp_path / "out", "build", {}, Config()) as run:
        assert run.keep("Work", failing(2, int)).load() == 0
