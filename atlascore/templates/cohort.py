"""What a method is given, and what it gives back.

A method is a function `align(cohort, engine, runner, config) -> Alignment`. Labels never reach it.
"""

from dataclasses import dataclass, field

import numpy as np

from atlascore.findings import Section
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample_covered
from atlascore.geometry.content import field_of_view
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.registration.pairs import Pair
from atlascore.tasks import Stored

STAND_IN = "usual_contrast.nii.gz"
"""A subject's map of this name is averaged in place of its scan, whose contrast is not the cohort's."""


@dataclass(frozen=True)
class Subject:
    """One scan of a cohort, small enough to pass to any task."""

    id: str
    image: Stored[Image]
    """`prepared`, in its own space, with its channels."""
    mask: Stored[LabelMap] | None
    matrix: np.ndarray
    """Affine map from the cohort's common space to the scan."""
    view: Grid | None = None
    """The scan's whole field of view, where `image` was cut down from it to leave out plain background."""
    channels: tuple[str, ...] = ()
    """The names of those that `image` carries."""
    unlike: bool = False
    """Whether its contrast differs from the cohort's."""

    @property
    def affine(self) -> Transform:
        """The transform of `matrix`, from which every method starts."""
        return Transform.affine(self.matrix)

    def load_mask(self) -> LabelMap | None:
        """Fetch the mask, if there is one."""
        return None if self.mask is None else self.mask.load()

    def on(self, grid: Grid, transform: Transform | None = None) -> tuple[Image, np.ndarray]:
        """Resample by `transform`, or by the affine map, and mark the voxels that the scan and its mask cover."""
        transform = transform or self.affine
        image, covered = resample_covered(own := self.image.load(), grid, transform)
        if self.view is not None:
            covered = coverage(field_of_view(own, self.view), grid, transform)
        if self.mask is not None:
            covered &= kept_by(self.mask.load(), grid, transform)
        return image, covered

    def paired(self, fixed: Image, counted: np.ndarray, start: Transform | None, *, quick: bool = False) -> Pair:
        """Give the pair that brings the scan onto the `counted` voxels of `fixed`."""
        return Pair(
            fixed, self.image.load(), start, LabelMap(fixed.grid, counted), self.load_mask(), quick, self.unlike
        )


Aligned = tuple[Subject, Stored[Transform]]
"""A subject and its transform so far, from the cohort's grid to the scan."""


@dataclass(frozen=True)
class Cohort:
    """Subjects in a common space of their mean size and pose."""

    subjects: list[Subject]
    grid: Grid
    """The template's grid, in the common space. It holds every subject with room to spare."""
    central: int
    """Index of the subject most like the others after affine alignment."""
    strays: tuple[int, ...] = ()
    """Indices of the subjects that no affine map makes like the others. They have no say in the mean shape."""
    flags: dict[str, str] = field(default_factory=dict)
    """By subject id, what was doubtful about its placing."""

    @property
    def ids(self) -> list[str]:
        """The subjects' ids, in order."""
        return [subject.id for subject in self.subjects]


@dataclass(frozen=True)
class Alignment:
    """A method's result. The workflow does the last shape update, the inverses and all averaging."""

    transforms: list[Stored[Transform]]
    """Per subject, from points of the cohort's grid to points of the scan, affine part included."""
    description: str
    """What was done, in a sentence or two with citations, for the report's methods paragraph."""
    references: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    recentre: bool = True
    """Whether to move the space to the cohort's mean shape. An atlas on a chosen target stays where it is."""
    maps: dict[str, Stored[Image]] = field(default_factory=dict)
    """Images to save, by path within the atlas. Any on the cohort's grid require `recentre=False`."""
    flags: dict[str, str] = field(default_factory=dict)
    """By subject id, a sentence on something that needs the user's attention."""
    guided: bool = False
    """Whether labels took part after the method."""
