import numpy as np
import pytest

import atlascore
from atlascore.config import Config
from atlascore.findings import Gallery, Table
from atlascore.geometry import Field, Grid, Image, Transform, resample
from atlascore.geometry.pose import about, rotation
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject
from atlascore.templates.shape_model import describe

PLANE, VOLUME = Grid.upright((48, 48), 2.0), Grid.upright((24, 24, 24), 4.0)


def offsets(grid):
    return (np.indices(grid.shape).T - (np.array(grid.shape) - 1) / 2).T * grid.spacing[:, None, None, None]


def ball(grid, spot=0.0):
    radius = np.linalg.norm(offsets(grid), axis=0)
    return Image(grid, np.clip((30 - radius) / 4, 0, 1) * (0.9 - radius / 60) + spot * (radius < 8))


def modelled(grid, images, transforms, modes=2):
    subjects = [Subject(f"s{n}", Held(image), None, np.eye(4)) for n, image in enumerate(images)]
    config = Config().updated({"shape_model.modes": modes})
    (section,), maps = describe(Cohort(subjects, grid, 0), [Held(t) for t in transforms], MemoryRunner(), config)
    tables = {part.file: part for part in section.parts if isinstance(part, Table)}
    return section, tables, maps


def column(table, name):
    return np.array([row[table.columns.index(name)] for row in table.rows])


def strained(grid, stretch, shear):
    """Stretch x at the cost of y and shear the two, then turn, enlarge and shift, which is not shape."""
    _, y, x = offsets(grid)
    field = Field(grid, np.array([0 * x, shear * x - stretch * y, stretch * x + shear * y]) / grid.spacing[1])
    pose = about((1 + shear) * rotation(np.array([0, 0, 3 * stretch])), grid.centre, grid.centre + np.array([2, 1, 0]))
    return Transform.deformable(pose, field)


@pytest.mark.parametrize(("grid", "count"), [(PLANE, 20), (VOLUME, 4)])
def test_two_known_modes_of_shape_are_recovered_whatever_the_pose(grid, count):
    angles = np.arange(count) * 2 * np.pi / count
    stretches, shears = 0.1 * np.cos(angles), 0.05 * np.sin(angles)
    transforms = [strained(grid, *amounts) for amounts in zip(stretches, shears, strict=True)]
    _, tables, maps = modelled(grid, [resample(ball(grid), grid, t.inverse()) for t in transforms], transforms)

    assert column(tables["model_modes.csv"], "variance_percent")[:2] == pytest.approx([80, 20], abs=0.5)
    scores = column(tables["model_scores.csv"], "shape_1")
    sign = np.sign(scores[0])
    assert sign * scores == pytest.approx(stretches / stretches.std(ddof=1), abs=0.02)
    expected = sign * stretches.std(ddof=1) * offsets(grid)
    assert np.allclose(maps["model/shape_1_x.nii.gz"].load().voxels, expected[2], atol=0.1)
    assert np.allclose(maps["model/shape_1_y.nii.gz"].load().voxels, -expected[1], atol=0.1)


def test_pictures_show_the_shape_two_standard_deviations_to_either_side():
    transforms = [strained(PLANE, stretch, 0) for stretch in (-0.04, -0.04, 0.08)]
    section, _, _ = modelled(PLANE, [resample(ball(PLANE), PLANE, t.inverse()) for t in transforms], transforms)
    pictures = next(part for part in section.parts if isinstance(part, Gallery)).pictures
    widths = np.array([picture.pixels[24].sum() for picture in pictures])
    assert widths / widths[1] == pytest.approx(
        1 + np.array([-2, 0, 2]) * np.std([-0.04, -0.04, 0.08], ddof=1), abs=0.02
    )


def test_texture_follows_a_spot_and_ignores_gain():
    spots, gains = [0.0, 0.03, -0.03, 0.06], [1.0, 0.7, 0.9, 1.2]
    images = [Image(PLANE, gain * ball(PLANE, spot).voxels) for spot, gain in zip(spots, gains, strict=True)]
    _, tables, _ = modelled(PLANE, images, [Transform.identity()] * 4, modes=1)
    assert tables["model_scores.csv"].columns == ["subject", "texture_1"]
    assert abs(np.corrcoef(column(tables["model_scores.csv"], "texture_1"), spots)[0, 1]) > 0.99


def test_identical_subjects_have_no_modes():
    section, tables, maps = modelled(PLANE, [ball(PLANE)] * 3, [Transform.identity()] * 3)
    assert "neither" in section.text
    assert tables == maps == {}


def test_another_method_gets_the_model_when_asked(cohort_2d, tmp_path):
    config = Config().updated({"shape_model.modes": 1, "mean.rounds": 1})
    atlas = atlascore.build(cohort_2d / "images", tmp_path / "atlas", config=config)
    assert (atlas / "model/appearance_1_x.nii.gz").is_file()
    assert len((atlas / "model_scores.csv").read_text(encoding="utf-8").splitlines()) == 7
    assert "Shape mode 1" in (atlas / "report.html").read_text(encoding="utf-8")
