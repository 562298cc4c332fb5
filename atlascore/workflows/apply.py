"""`apply`: move an image, points or a mesh through transform files."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.io.files import PathLike
from atlascore.io.images.moving import moved_labels, moved_values, read_grid, write_moved
from atlascore.io.images.volumes import check_writable, read_raw
from atlascore.io.in_memory import ImageLike, ImagesLike, taking_images
from atlascore.io.labels.likeness import looks_like_labels
from atlascore.io.points.meshes import is_mesh, read_mesh
from atlascore.io.points.reading import is_point_file, read_points, require_same_kind
from atlascore.io.transforms.foreign import read_chain
from atlascore.runner.clock import Clock
from atlascore.runner.compiling import announcing_compilation
from atlascore.tasks import OnProgress, Progress

_Tell = Callable[[Progress], None]


@taking_images
def apply(
    image: ImageLike,
    transform: ImagesLike,
    like: ImageLike | None,
    out: PathLike,
    *,
    labels: bool = False,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Write `image`, moved by `transform` onto the grid of `like`, to the new file `out`, and give that.

    `transform` is one, or a list in the order of antsApplyTransforms. Every volume of a series and every colour is
    moved, as the settings of the section `apply` say. With `labels`, each voxel gets the label that covers most of it.

    `image` may also be a file of points or a mesh. They go where the same transform takes the image that they belong
    to, and `like` may be None.
    """
    config, source, out, clock = config or Config(), Path(image), Path(out), Clock(progress)
    transforms = [transform] if isinstance(transform, str | os.PathLike) else list(transform)
    if os.path.lexists(out):
        raise InputError(f"{out} exists already. Choose another name, or delete it.")
    try:
        with announcing_compilation(clock):
            if not source.is_dir() and (is_point_file(source) or is_mesh(source)):
                _move_points(source, transforms, out, config, clock.tell)
            elif like is None:
                raise InputError(f"{source} is no file of points or mesh, so it needs a grid. Give one with --like.")
            else:
                _move_image(source, transforms, Path(like), out, labels, config, clock.tell)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror or error}. Choose another place.") from None
    return out


def _move_image(
    path: Path, transforms: list[PathLike], like: Path, out: Path, labels: bool, config: Config, tell: _Tell
) -> None:
    grid, notes = read_grid(like, config.input)
    source = read_raw(path, config.input, labels=labels, whole=True)
    check_writable(out, grid, source.channels)
    if source.grid.ndim != grid.ndim:
        raise InputError(f"{path} is {source.grid.ndim}D and {like} is {grid.ndim}D. Give two of one kind.")
    mapping = read_chain(transforms, grid.ndim).on(grid)
    moved, reached = (moved_labels if labels else moved_values)(path, source, grid, mapping, config)
    for note in dict.fromkeys(notes + moved.notes):
        tell(Progress("note", note))
    if not (labels or source.channels or config.apply.interpolation == "nearest") and looks_like_labels(source.voxels):
        tell(Progress("warning", f"{path} looks like a label map, whose values must not blend. If so, add --labels."))
    if not reached:
        message = f"Nothing of {path} lands on the grid of {like}. Check the transforms' direction and their order."
        tell(Progress("warning", message))
    write_moved(moved, out)


def _move_points(path: Path, transforms: list[PathLike], out: Path, config: Config, tell: _Tell) -> None:
    chain = read_chain(transforms)
    points = read_mesh(path, mirrored=chain.mirrors) if is_mesh(path) else read_points(path, config.input.encoding)
    if not is_mesh(path):
        require_same_kind(path, out)
    if points.ndim < chain.ndim:
        raise InputError(f"{path} gives two coordinates per point, and the transform is 3D. Add the third column.")
    if chain.ndim == 2 and np.ptp(points.positions[:, 2]) > 1e-3 and not is_mesh(path):
        raise InputError(f"The points of {path} differ in z, and the transform is 2D. Check that they belong together.")
    moved, doubtful = chain.origins_of(points.positions)
    for note in points.notes:
        tell(Progress("note", note))
    if doubtful.any():
        message = (
            f"{doubtful.sum()} of the {len(moved)} points of {path} lie beyond a displacement field or where it folds, "
            f"first number {doubtful.argmax() + 1}. Their places are estimates. Check the transforms' direction."
        )
        tell(Progress("warning", message))
    points.rewrite(moved, out)
