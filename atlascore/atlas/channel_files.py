"""Further channels on disk: STEM_NAME.nii.gz in the channel's own units, and coverage_NAME.nii.gz, 0 where unknown."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.image import Layer
from atlascore.geometry.intensity import Window
from atlascore.io.images.volumes import read_image, write_image


@dataclass(frozen=True)
class StoredChannel:
    """One channel of a template or of a subject."""

    image: Image
    coverage: np.ndarray
    """How many people's scans reach each voxel."""
    window: Window

    @classmethod
    def of(cls, grid: Grid, scaled: np.ndarray, coverage: np.ndarray, window: Window) -> "StoredChannel":
        """Take voxels on the scale where `window` is 0 to 1."""
        return cls(
            Image(grid, scaled * np.float32(window.high - window.low) + np.float32(window.low)), coverage, window
        )

    @classmethod
    def read(cls, file: Callable[[str], Path], stem: str, name: str, window: Window) -> "StoredChannel":
        """Read the files that `file` finds by their names."""
        image, coverage = (read_image(file(each)) for each in channel_files(stem, [name]))
        return cls(image, coverage.voxels, window)

    def write(self, folder: Path, stem: str, name: str) -> None:
        """Write both files."""
        image, coverage = channel_files(stem, [name])
        write_image(self.image, folder / image)
        write_image(LabelMap(self.image.grid, self.coverage.astype(np.uint32)), folder / coverage)

    def layer(self) -> Layer:
        """Give it as an image carries it."""
        low, span = np.float32(self.window.low), np.float32(self.window.high - self.window.low)
        return Layer((self.image.voxels - low) / span, self.coverage > 0)


def channel_files(stem: str, names: Iterable[str]) -> list[str]:
    """Name the files of some channels."""
    return [f"{start}_{name}.nii.gz" for name in names for start in (stem, "coverage")]


def read_with_channels(file: Callable[[str], Path], stem: str, windows: Mapping[str, Window]) -> Image:
    """Read STEM.nii.gz in its own units, with its channels."""
    channels = {name: StoredChannel.read(file, stem, name, window).layer() for name, window in windows.items()}
    return replace(read_image(file(f"{stem}.nii.gz")), channels=channels)
