"""Generated 2D bodies with small organs that lie at another place in each."""

import numpy as np
from scipy import ndimage

import atlascore
from atlascore import Config
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.io.images.volumes import read_labels, write_image

GRID = Grid.upright((96, 96), 2.0)
ROWS, COLUMNS = np.indices(GRID.shape[1:]) - 47.5
UNTAUGHT = Config(jobs=1).updated({"segment.correction": False})


def body(seed, *, wander=0, paired=False, removed=False):
    """Organ 1 is bright, with organ 2 beside it or, if `paired`, at its mirror image. A `removed` 2 is not there."""
    random = np.random.default_rng(seed)
    down, across = random.uniform(-1, 1, 2) * (wander or 1)
    places = [(down, across - 12), (down, across + 12)] if paired else [(down, across - 3), (down + 6, across + 8)]
    radii, labels = random.uniform(5, 6.5, 2), np.zeros(ROWS.shape, np.uint16)
    for value, (row, column) in enumerate(places[: 2 - removed], 1):
        labels[np.hypot(ROWS - row, COLUMNS - column) < radii[value - 1]] = value
    radius = np.hypot(ROWS / 1.05, COLUMNS / 0.95)
    wall = (radius < 43) * (0.3 + (radius > 33) * (0.3 + 0.25 * np.cos(COLUMNS / 3)) + 0.2 * (ROWS > 27))
    voxels = np.select([labels == 1, labels == 2], [0.9, 0.9 if paired else 0.62], wall)
    voxels = ndimage.gaussian_filter(voxels, 0.7) + (radius < 43) * random.normal(0, 0.015, ROWS.shape)
    return Image(GRID, 1000 * voxels), LabelMap(GRID, labels)


def only(labels, value):
    return LabelMap(labels.grid, labels.voxels * (labels.voxels == value))


def write(folder, subjects, first=0):
    for number, (image, labels) in enumerate(subjects, first):
        write_image(image, folder / "images" / f"s{number}.nii.gz")
        write_image(labels, folder / "labels" / f"s{number}.nii.gz")
    return folder


def build(folder, subjects, config=UNTAUGHT, **options):
    write(folder, subjects)
    return atlascore.build(folder / "images", folder / "atlas", labels=folder / "labels", config=config, **options)


def segmented(atlas, folder, image, **settings):
    write_image(image, folder / "new.nii.gz")
    atlascore.segment(folder / "new.nii.gz", atlas, folder / "out", config=Config(jobs=1).updated(settings))
    return read_labels(folder / "out/new/labels.nii.gz")
