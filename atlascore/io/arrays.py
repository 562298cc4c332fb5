"""Named arrays in a file that `numpy.load` reads."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from atlascore.io.files import atomic


def write_arrays(arrays: Mapping[str, ArrayLike], path: Path) -> None:
    """Write equal bytes for equal input. numpy's own writer compresses at a level too slow for a whole brain."""
    with atomic(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
