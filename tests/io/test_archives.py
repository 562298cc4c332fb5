"""Zips of DICOM, and high-throughput JPEG 2000."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

import atlascore
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io import archives
from atlascore.io.cohorts.finding import find_cohort, find_scans, read_source, source_files, source_of
from atlascore.io.images.volumes import read_image
from atlascore.runner.record import digest_of
from tests.io.dicom_labels import block, structure_set
from tests.io.dicom_series import IDENTITY, classic, noise, save


def zipped(folder, name=None):
    return Path(shutil.make_archive(name or folder, "zip", folder.parent, folder.name))


def labelled(folder, seed=0, **elements):
    save(folder / "series", classic(noise(seed), **elements))
    return save(folder, structure_set({"Cord": block((1, 3), (2, 5), (2, 6))}, **elements), "RS")


def test_a_zip_is_read_like_its_folder(tmp_path):
    folder = labelled(tmp_path / "s01")
    archive = zipped(folder)
    assert digest_of(source_files(source_of(archive))) == digest_of(source_files(source_of(folder)))
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("__MACOSX/s01/series/._IM000", bytes(200))
        file.writestr("../../readme.txt", "hello")
    (source,) = find_scans([archive], InputSettings())
    scan = read_source(source, InputSettings())
    assert source.id == "s01"
    np.testing.assert_array_equal(scan.image.voxels, noise())
    assert scan.image.grid.same_as(read_image(folder).grid)
    assert scan.notes == ["Passed over: files that are not DICOM (1)."]


def test_a_zip_that_is_passed_over_is_called_a_zip(tmp_path):
    labelled(tmp_path / "exports" / "s01")
    zipped(labelled(tmp_path / "s02", 1, PatientID="MRN2"), tmp_path / "exports" / "s02")
    notes = []
    atlascore.import_dicom(tmp_path / "exports", tmp_path / "out", progress=lambda event: notes.append(event.message))
    assert "Passed over: zips beside unpacked DICOM, which must be given by themselves (1)." in notes


@pytest.mark.parametrize("whole", [False, True])
def test_a_cohort_may_be_a_folder_of_zips_or_one_zip(tmp_path, whole):
    for n, name in enumerate(("s01", "Quillfeather_Zebedee")):
        folder = labelled(tmp_path / "cohort" / name, n, PatientID=f"MRN{n}")
        if not whole:
            zipped(folder)
            shutil.rmtree(folder)
    cohort = zipped(tmp_path / "cohort") if whole else tmp_path / "cohort"
    sources = find_cohort(cohort, settings=InputSettings())
    assert [source.id[:5] for source in sources] == ["s01", "scan-"]
    assert [source.id for source in find_scans([cohort], InputSettings())] == [source.id for source in sources]
    for n, source in enumerate(sources):
        scan = read_source(source, InputSettings())
        np.testing.assert_array_equal(scan.image.voxels, noise(n))
        assert scan.labels.counts() == {1: 24}
    atlascore.import_dicom(cohort, tmp_path / "out")
    written = " ".join(path.name for path in (tmp_path / "out").iterdir()) + (tmp_path / "out/volumes.csv").read_text()
    assert len(list((tmp_path / "out").glob("*.seg.nrrd"))) == 2
    assert not any(word in written.lower() for word in IDENTITY)


def test_a_zip_beyond_the_limit_is_refused_before_it_is_unpacked(tmp_path):
    archive = zipped(labelled(tmp_path / "s01"))
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("large", b"0")
        file.filelist[-1].file_size = archives.MAX_UNPACKED_BYTES
    with pytest.raises(InputError, match="The limit for a zip is 4 GB"):
        read_image(archive)


@pytest.mark.parametrize("fault", ["cut", "flipped", "locked", "no dicom"])
def test_a_bad_zip_gets_one_message_without_the_names_in_it(tmp_path, fault):
    archive = tmp_path / "s01.zip"
    with zipfile.ZipFile(archive, "w") as file:
        for path in save(tmp_path / "scan", classic(noise())).iterdir():
            file.writestr(f"Quillfeather Zebedee/{path.name}", b"text" if fault == "no dicom" else path.read_bytes())
        file.filelist[0].flag_bits |= fault == "locked"
    content = bytearray(archive.read_bytes())
    content[content.find(noise()[2].tobytes()) + 9] ^= fault == "flipped"
    archive.write_bytes(content[:3000] if fault == "cut" else content)
    message = {"locked": "locked by a password", "no dicom": "holds no DICOM"}.get(fault, "truncated or damaged")
    with pytest.raises(InputError, match=message) as caught:
        read_image(archive)
    assert "quillfeather" not in str(caught.value).lower()


@pytest.mark.skipif(not shutil.which("ojph_compress"), reason="needs ojph_compress, from Debian's openjph-tools")
@pytest.mark.parametrize(("signed", "bits"), [(False, 16), (False, 12), (True, 16), (True, 12)])
def test_high_throughput_jpeg_2000_is_read_exactly(tmp_path, signed, bits):
    voxels = noise(shape=(2, 40, 48)).astype(np.int16) - 1024 if signed else noise(shape=(2, 40, 48))
    slices = classic(voxels, BitsStored=bits, HighBit=bits - 1)
    for dataset, picture in zip(slices, voxels, strict=True):
        (picture.astype(int) + signed * 2 ** (bits - 1)).astype("<u2").tofile(tmp_path / "a.raw")
        options = f"-reversible true -dims {{48,40}} -num_comps 1 -signed false -bit_depth {bits}"
        command = f"ojph_compress -i a.raw -o a.j2c -downsamp {{1,1}} -num_decomps 2 {options}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        # ojph_compress misreads signed input. A signed stream is the shifted one with the sign bit of Ssiz set.
        stream = bytearray((tmp_path / "a.j2c").read_bytes())
        stream[42] |= 0x80 * signed
        dataset.add_new("PixelData", "OB", encapsulate([bytes(stream)]))
        dataset.file_meta.TransferSyntaxUID = uid.HTJ2KLossless
    np.testing.assert_array_equal(read_image(save(tmp_path / "scan", slices)).voxels, voxels)
