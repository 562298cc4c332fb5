"""What an engine is given."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Image, LabelMap, Transform


@dataclass(frozen=True)
class Channel:
    """A further pair of prepared images, each on any grid in the space of its main image."""

    fixed: Image
    moving: Image
    weight: float = 1.0
    """Against the main images, which count 1."""
    fixed_mask: LabelMap | None = None
    """Where the channel is known, if not wherever its main image is."""
    moving_mask: LabelMap | None = None


@dataclass(frozen=True)
class Pair:
    """What an engine is asked to align. Both images are `prepared`: about 0 to 1, with the background near 0."""

    fixed: Image
    moving: Image
    start: Transform | None = None
    """Where to go on from, in place of the engine's own affine search. The result includes it."""
    fixed_mask: LabelMap | None = None
    """Only non-zero voxels count. A mask may lie on any grid in its image's space."""
    moving_mask: LabelMap | None = None
    quick: bool = False
    """A rough answer in a fraction of the time will do, as in the early rounds of a method."""
    unlike: bool = False
    """Whether the two were found to differ in contrast."""
    channels: tuple[Channel, ...] = ()
    """They drive engine diffeo together with the main images. The other engines, and the placing, ignore them."""
    coarse: bool = False
    """Whether engine diffeo may give even a small image a node for every second voxel only."""

    @property
    def matrix(self) -> np.ndarray:
        """The affine part of the start."""
        return np.eye(4) if self.start is None else self.start.matrix
