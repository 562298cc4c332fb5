"""Evaluating a registration, by the checks of Chen (2002, section 4.2)."""

from functools import partial
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.checks import local_correlation, registration_checks
from atlascore.evaluation.scores import score
from atlascore.evaluation.summary import Assessment
from atlascore.geometry import LabelMap, Transform, resample_labels
from atlascore.geometry.intensity import normalised
from atlascore.io.cohorts.finding import Source, cohort_label_names, read_source, source_files, source_of
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.images.volumes import read_image, read_labels, write_image
from atlascore.io.labels.likeness import LIKE_LABELS, refuse_a_scan
from atlascore.io.transforms.hdf5 import read_transform
from atlascore.registration.moments import FOREGROUND
from atlascore.runner.folder import Folder
from atlascore.runner.record import digest_of
from atlascore.scoring.labels import label_names, scored
from atlascore.tasks import Runner


class RegistrationStudy:
    """A folder that register wrote, with its fixed image and perhaps the labels of both images."""

    title = "Accuracy of the registration"

    def __init__(
        self, folder: Path, fixed: Path, labels: tuple[Path | None, Path | None], out: Path, config: Config
    ) -> None:
        if (labels[0] is None) != (labels[1] is None):
            raise InputError("Scoring a registration by labels needs both --fixed-labels and --moving-labels.")
        _refuse_the_moving_image(folder, fixed)
        self.fixed, self.moving_labels = Source(source_of(fixed).id, fixed, labels[0]), labels[1]
        self.notes: list[str] = []
        if labels[1]:
            both = [self.fixed, Source("moving", labels[1], labels[1])]
            names = partial(cohort_label_names, labels[1].parent, config.input)
            (self.fixed, _), self.notes = with_structures(both, config.input, names)
        self.warped, self.transform = folder / "warped.nii.gz", folder / "to_fixed.h5"
        self.out, self.config = out, config
        self.inputs = {"registration": [self.warped, self.transform], "fixed": source_files(self.fixed)}
        if self.moving_labels:
            self.inputs["moving labels"] = source_files(source_of(self.moving_labels))

    def assess(self, runner: Runner) -> Assessment:
        """Draw the checks, write the map of local correlation, and score the carried labels."""
        runner.expect("Checking the registration", 1.0, 1)
        for note in self.notes:
            runner.note(note)
        return runner.keep("Checking the registration", self._check).load()

    def _check(self) -> Assessment:
        scan = read_source(self.fixed, self.config.input)
        warped, transform = read_image(self.warped).reordered(scan.image.grid), read_transform(self.transform)
        if not warped.grid.same_as(scan.image.grid):
            raise InputError(
                f"{self.fixed.image} is not the fixed image of this registration: {self.warped} lies on another grid. "
                "Give the image that came first in atlascore register."
            )
        by_labels = Assessment()
        if self.moving_labels and scan.labels:
            by_labels = self._score(self.moving_labels, scan.labels, transform)
        fixed = normalised(scan.image)
        correlation = local_correlation(fixed, normalised(warped))
        write_image(correlation, self.out / "local_correlation.nii.gz")
        mean = float(correlation.voxels[fixed.voxels > FOREGROUND].mean(dtype=float))
        checks = [registration_checks(scan.image, warped, transform)]
        doubts = [f"{self.fixed.id}: {LIKE_LABELS}"] * (LIKE_LABELS in scan.notes)
        return Assessment({"local_correlation": mean}, checks, attention=doubts) + by_labels

    def _score(self, path: Path, truth: LabelMap, transform: Transform) -> Assessment:
        moving = read_labels(path, settings=self.config.input, structures=self.fixed.structures)
        if moving.grid.ndim != truth.grid.ndim:
            raise InputError(f"{path} is {moving.grid.ndim}D, unlike the images. Give the moving labels.")
        refuse_a_scan(path, moving)
        carried = resample_labels(moving, truth.grid, transform, linear=False)
        scores = {self.fixed.id: score(carried, truth, self.config.evaluate.labels)}
        introduction = "The moving labels were carried over by nearest neighbour, and compared with the fixed ones."
        names = label_names(path.parent, self.config, self.fixed.structures)
        return scored(scores, names, self.config, "Scores of the carried labels", introduction)


def _refuse_the_moving_image(folder: Path, image: Path) -> None:
    """Know it by its contents, since the two images often share a grid."""
    record = Folder(folder).record()
    digests = record.inputs if record else {}
    if digests.get("fixed") != digests.get("moving") == digest_of(source_files(source_of(image))):
        raise InputError(
            f"{image} is the moving image of this registration. Give the image that came first in atlascore register."
        )
