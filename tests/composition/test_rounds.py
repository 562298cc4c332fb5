"""What each round of method composition hands to the engine."""

from dataclasses import dataclass, field

import numpy as np

from atlascore.composition.method import align
from atlascore.config import Config
from atlascore.geometry import Grid, Image, Transform
from atlascore.geometry.pose import about
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject
from tests.composition.test_composition_method import PLANE, T1, anatomy, cohort_of, scan

OTHER_MEANS = [0.28, 0.63, 0.82]


@dataclass(frozen=True)
class Recording(Engine):
    """Keeps every fixed image, and moves any scan that is wider than that onto its right half."""

    fixed: list = field(default_factory=list)

    def __call__(self, pair):
        self.fixed.append(pair.fixed.voxels)
        matrix = np.eye(4)
        matrix[0, 3] = pair.moving.grid.shape[2] - PLANE.shape[2]
        return Transform.affine(matrix)


def reconstructions(images, rounds):
    """Give the images that the subjects were registered to, by round and subject."""
    config = Config(method="composition").updated({"composition.rounds": rounds})
    subjects = [Subject(f"s{n}", Held(image), None, np.eye(4)) for n, image in enumerate(images)]
    align(Cohort(subjects, PLANE, 1), engine := Recording(config), MemoryRunner(), config)
    return np.reshape(engine.fixed, (rounds, len(images), *PLANE.shape))


def miss(drawn, means, seeds):
    return np.abs(drawn - np.tensordot(means, np.mean([anatomy(seed) for seed in seeds], 0), 1)).mean()


def test_a_subject_is_registered_to_a_model_that_leaves_it_out():
    (drawn,) = reconstructions([scan(0, OTHER_MEANS), scan(1), scan(2)], rounds=1)
    assert miss(drawn[0], OTHER_MEANS, [1, 2]) < 0.005
    assert miss(drawn[1], T1, [0, 2]) < 0.005


def test_every_round_fits_the_intensities_that_then_lie_in_the_reference_frame():
    halves = np.concatenate([scan(0).voxels, scan(0, OTHER_MEANS).voxels], axis=2)
    first, second = reconstructions([Image(Grid.upright((64, 128)), halves), scan(1), scan(2)], rounds=2)
    assert miss(first[0], T1, [1, 2]) < 0.005
    assert miss(second[0], OTHER_MEANS, [1, 2]) < 0.005


def test_the_reference_frame_moves_to_the_mean_shape():
    class Stretching(Engine):
        def __call__(self, pair):
            return Transform.affine(about(np.diag([next(stretches), 1, 1]), PLANE.centre, PLANE.centre))

    stretches, config = iter([1.0, 1.1, 1.2]), Config(method="composition").updated({"composition.rounds": 1})
    found = align(cohort_of([scan(seed) for seed in range(3)]), Stretching(config), MemoryRunner(), config)
    np.testing.assert_allclose([stored.load().matrix[0, 0] for stored in found.transforms], [1 / 1.1, 1, 1.2 / 1.1])
