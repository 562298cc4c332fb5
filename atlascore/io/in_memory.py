"""Images of SimpleITK and nibabel in the place of paths.

They are written to temporary files for the length of the call. So they meet the same checks as files, reach helper
processes and clusters, and are known by their content when a run resumes.
"""

import functools
import hashlib
import inspect
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, get_args

import numpy as np

from atlascore.errors import InputError
from atlascore.io.cohorts.sources import named_source
from atlascore.io.files import PathLike, name_problem, reading
from atlascore.io.images.payloads import detached_data
from atlascore.io.images.volumes import extension
from atlascore.io.tables import write_csv
from atlascore.tasks import Progress

# The libraries' own classes are not named, since importing them takes longer than a small registration.
ImageLike: TypeAlias = Annotated[PathLike | Any, "image"]
"""A path, or an image of SimpleITK or nibabel. For a transform, also a `SimpleITK.Transform`."""
ImagesLike: TypeAlias = Annotated[PathLike | Any, "images"]
"""One `ImageLike`, a list of them, or a dict of them by id."""
FolderLike: TypeAlias = Annotated[PathLike | Any, "folder"]
"""The same, where a folder stands for several: each goes with the scan of its id, or of its place in the list."""
CohortLike: TypeAlias = Annotated[PathLike | Any, "cohort"]
"""The same, where a cohort stands for several."""
ChannelsLike: TypeAlias = Annotated[Mapping[str, Any], "channels"]
"""By the channel's name, a `FolderLike`, or None for the cohort's own scans of that name."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def taking_images(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let the parameters that are annotated with this module's types take images. `function` gets paths for them."""
    signature = inspect.signature(function)
    roles = {name: role for name, about in signature.parameters.items() if (role := _role(about.annotation))}

    @functools.wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        given = signature.bind(*args, **keywords).arguments
        files = _Files(given)
        try:
            given |= {name: files.stand_in(name, role, given[name]) for name, role in roles.items() if name in given}
            if progress := given.get("progress"):
                given["progress"] = lambda event: progress(files.reworded(event))
            return function(**given)  # type: ignore[call-arg]
        except InputError as error:
            error.args = (files.without_paths(str(error)),)
            raise
        finally:
            files.remove()

    return call


def _role(annotation: Any) -> str | None:
    """Find one of this module's types, perhaps in a union with None."""
    marks = (mark for kind in (annotation, *get_args(annotation)) for mark in getattr(kind, "__metadata__", ()))
    return next(marks, None)


class _Files:
    """The temporary files of one call. Their folder is made when the first is needed."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments, self._shown = arguments, dict[str, str]()
        self._root: Path | None = None
        self._cohort_ids: list[str] = []

    def stand_in(self, name: str, role: str, value: Any) -> Any:
        """Give what the function takes in the place of `value`."""
        if role == "channels" and value is not None:
            if not isinstance(value, Mapping):
                raise InputError(f"{name} must be a dict by the channels' names, as in {{'t2': 'folder'}}.")
            return {str(key): self.stand_in(f"{name}[{key!r}]", "folder", own) for key, own in value.items()}
        if value is None or _is_path(value):
            return value
        if role == "image" or _library(value) or not isinstance(value, Iterable) or isinstance(value, np.ndarray):
            if (role == "cohort" and "atlas" in self._arguments) or (role == "folder" and self._cohort_ids):
                return self.stand_in(name, role, [value])
            return self._file(value, name, "scan1" if role == "images" else name.partition("[")[0])
        if role == "images" and not isinstance(value, Mapping):
            paths = [self._file(item, f"{name}[{n}]", f"scan{n + 1}") for n, item in enumerate(value)]
            self._cohort_ids = (
                [named_source(Path(path), []).id for path in paths] if self._arguments.get("channels") else []
            )
            return paths
        entries = self._by_id(name, role, value)
        if role == "folder":
            return self._folder(name, entries)
        self._cohort_ids = list(entries)
        rows = [(key, self._file(item, shown, key).absolute()) for key, (shown, item) in entries.items()]
        write_csv(table := self._place(name, f"{name}.csv"), ["id", "image"], rows)
        return table

    def without_paths(self, message: str) -> str:
        """Name the argument in the place of its temporary file."""
        for path in sorted(self._shown, key=len, reverse=True):
            message = message.replace(path, self._shown[path])
        return message

    def reworded(self, event: Progress) -> Progress:
        """Do the same for a note or a warning."""
        return replace(event, message=self.without_paths(event.message)) if self._shown else event

    def remove(self) -> None:
        """Leave nothing behind."""
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)

    def _by_id(self, name: str, role: str, value: Iterable[Any]) -> dict[str, tuple[str, Any]]:
        """Give each item under its id, with the words by which the caller knows it."""
        if isinstance(value, Mapping):
            listed = [(str(key), f"{name}[{key!r}]", item) for key, item in value.items()]
        else:
            items = list(value)
            ids = self._cohort_ids if role == "folder" else []
            ids = ids or [self._id_for(item, n, role) for n, item in enumerate(items)]
            if len(ids) != len(items):
                raise InputError(f"{name} has {len(items)} entries for {len(ids)} scans. Give one each, or None.")
            listed = [(key, f"{name}[{n}]", item) for n, (key, item) in enumerate(zip(ids, items, strict=True))]
        entries: dict[str, tuple[str, Any]] = {}
        for key, shown, item in listed:
            if cause := name_problem(key) or (key in entries and "another scan has it too"):
                raise InputError(f"{shown} cannot have the id {key!r}: {cause}. Give a dict with other ids.")
            if item is not None or role != "folder":
                entries[key] = shown, item
        if not entries:
            raise InputError(f"{name} is empty. Give at least one image.")
        return entries

    def _id_for(self, item: Any, place: int, role: str) -> str:
        if _is_path(item):
            return named_source(Path(item), []).id
        if role == "cohort" and "atlas" in self._arguments and _library(item):  # The atlas may have a scan1 already.
            return f"scan-{hashlib.sha256(np.ascontiguousarray(_voxels(item)).data).hexdigest()[:8]}"
        return f"scan{place + 1}"

    def _folder(self, name: str, entries: Mapping[str, tuple[str, Any]]) -> Path:
        folder = self._place(name, name.partition("[")[0])
        folder.mkdir()
        for key, (shown, item) in entries.items():
            if not _is_path(item):
                self._shown[str(_write(item, folder / key, shown))] = f"<{shown}>"
                continue
            path = Path(item)
            if path.is_dir() or detached_data(path):
                raise InputError(f"{shown} is {path}, which is more than one file. Give {name} as a folder.")
            with reading(path):
                self._shown[str(shutil.copyfile(path, folder / (key + (extension(path) or path.suffix))))] = str(path)
        return folder

    def _file(self, value: Any, shown: str, stem: str) -> Any:
        if _is_path(value):
            return value if isinstance(value, str) and value.startswith("[") else Path(value)
        path = _write(value, self._place(shown, stem), shown)
        self._shown[str(path)] = f"<{shown}>"
        return path

    def _place(self, shown: str, name: str) -> Path:
        """Give a path in a folder of its own, so that nothing is found beside it."""
        if self._root is None:
            beside = None
            if getattr(self._arguments.get("config"), "scheduler", None):  # Workers see the results' file system.
                beside = Path(self._arguments.get("out") or self._arguments["atlas"]).absolute().parent
                beside.mkdir(parents=True, exist_ok=True)
            self._root = Path(tempfile.mkdtemp(prefix=".atlascore-", dir=beside))
        path = Path(tempfile.mkdtemp(dir=self._root)) / name
        self._shown[str(path)] = f"<{shown}>"
        return path


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _library(value: Any) -> str:
    """Name the library whose image or transform this is. One that has not been imported cannot have made it."""
    itk, spatial = sys.modules.get("SimpleITK"), sys.modules.get("nibabel.spatialimages")
    if itk and isinstance(value, itk.Image | itk.Transform):
        return "SimpleITK"
    return "nibabel" if spatial and isinstance(value, spatial.SpatialImage) else ""


def _voxels(image: Any) -> np.ndarray:
    if _library(image) == "nibabel":
        return np.asanyarray(image.dataobj)
    return sys.modules["SimpleITK"].GetArrayViewFromImage(image)


def _write(value: Any, stem: Path, shown: str) -> Path:
    """Write without loss, in the format that is closest to the library's own idea of an image."""
    if not (library := _library(value)):
        lack = "has no spacing or orientation" if isinstance(value, np.ndarray) else "is neither a path nor an image"
        raise InputError(f"{shown} is of type {type(value).__name__}, which {lack}. Give a SimpleITK or nibabel image.")
    try:
        return (_write_itk if library == "SimpleITK" else _write_nibabel)(value, stem)
    except (OSError, RuntimeError, ValueError, EOFError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{shown} could not be copied to a temporary file: {cause}") from None


def _write_itk(value: Any, stem: Path) -> Path:
    import SimpleITK as sitk

    if isinstance(value, sitk.Transform):
        whole = sitk.CompositeTransform([value])
        whole.FlattenTransform()
        sitk.WriteTransform(whole, path := Path(f"{stem}.h5"))
        return path
    image = sitk.Image(value)
    for key in image.GetMetaDataKeys():  # Those of DICOM name the patient, and those of another file may be stale.
        if not key.startswith("Segment"):
            image.EraseMetaData(key)
    sitk.WriteImage(image, path := Path(f"{stem}.nrrd"))
    return path


def _write_nibabel(image: Any, stem: Path) -> Path:
    """Save a new image, since saving the caller's would rename it and round its values to its header's type."""
    import nibabel

    voxels = _voxels(image)
    voxels = voxels.astype({"?": "u1", "e": "f4"}.get(voxels.dtype.char, voxels.dtype), copy=False)
    header = image.header if isinstance(image, nibabel.Nifti1Pair) else None
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    kind(voxels, image.affine, header, dtype=voxels.dtype).to_filename(path := Path(f"{stem}.nii"))
    return path
