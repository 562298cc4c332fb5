"""`apply`: resample an image through a transform file."""

import os
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.facet.labels import transfer_labels
from atlascore.geometry import Image, LabelMap, resample
from atlascore.io.files import PathLike
from atlascore.io.images.volumes import check_writable, read_image, read_labels, write_image
from atlascore.io.transforms.foreign import read_any_transform
from atlascore.runner.clock import Clock
from atlascore.runner.compiling import announcing_compilation
from atlascore.tasks import OnProgress


def apply(
    image: PathLike,
    transform: PathLike,
    like: PathLike,
    out: PathLike,
    *,
    labels: bool = False,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Write `image`, moved by `transform` onto the grid of `like`, to the new file `out`, and give that.

    Intensities are interpolated linearly, with the image's lowest value beyond it. With `labels`, each voxel gets the
    label that covers most of its area or volume.
    """
    settings, out = (config or Config()).input, Path(out)
    if os.path.lexists(out):
        raise InputError(f"{out} exists already. Choose another name, or delete it.")
    with announcing_compilation(Clock(progress)):
        grid = read_image(like, settings).grid
        check_writable(out, grid)
        source = read_labels(image, None, settings) if labels else read_image(image, settings)
        if source.grid.ndim != grid.ndim:
            raise InputError(f"{image} is {source.grid.ndim}D and {like} is {grid.ndim}D. Give two of one kind.")
        mapping = read_any_transform(Path(transform), grid)
        if isinstance(source, LabelMap):
            moved: Image | LabelMap = transfer_labels(source, grid, mapping)
        else:
            moved = resample(source, grid, mapping, outside=source.voxels.min())
        try:
            write_image(moved, out)
        except OSError as error:
            raise InputError(f"{out} cannot be written: {error.strerror}. Choose another place.") from None
    return out
