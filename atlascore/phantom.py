"""Generated heads with known labels, for the demo and the tests.

One idealised head is written as a function of position, in LPS millimetres. A subject is that head seen through its
own pose, proportions and smooth deformation, with its own ventricles, scanner gain, bias field and noise.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from atlascore.geometry import Grid, Image, LabelMap
from atlascore.io.images.volumes import write_image
from atlascore.io.tables import write_csv

FIELD_OF_VIEW = 216.0
"""Length of the grid from front to back, in millimetres."""

_SLICE_HEIGHT = 4.0  # The axial slice that is a 2D phantom passes through the thalami, caudates and putamina.
_CORTEX_THICKNESS, _GYRUS_WIDTH = 4.0, 21.0
_FLUID, _GREY, _WHITE, _BONE, _SCALP = 0.16, 0.55, 0.92, 0.08, 0.72

# Left label, right label and colour. The values are those of FreeSurfer's colour table.
_PAIRED = {
    "white matter": (2, 41, (235, 225, 200)),
    "cortex": (3, 42, (205, 92, 92)),
    "ventricle": (4, 43, (90, 150, 235)),
    "cerebellum": (8, 47, (225, 150, 60)),
    "thalamus": (10, 49, (60, 170, 100)),
    "caudate": (11, 50, (110, 205, 215)),
    "putamen": (12, 51, (205, 110, 200)),
    "hippocampus": (17, 53, (235, 210, 70)),
}
_BRAINSTEM = 16

LABELS: dict[int, tuple[str, tuple[int, ...]]] = {
    _BRAINSTEM: ("Brainstem", (130, 150, 180)),
    **{left: (f"Left {name}", colour) for name, (left, _, colour) in _PAIRED.items()},
    **{right: (f"Right {name}", tuple(c * 4 // 5 for c in colour)) for name, (_, right, colour) in _PAIRED.items()},
}
"""Name and colour by label value. A 2D phantom has no brainstem, cerebellum or hippocampus."""


def phantom(seed: int, *, size: int = 64, ndim: int = 3) -> tuple[Image, LabelMap]:
    """Make one subject's T1-like head and its labels. `size` counts the voxels from front to back.

    The same seed gives the same subject at any size. The air around the head is exactly zero.
    """
    random = np.random.default_rng(seed)
    shape = (round(size * 0.875), size, round(size * 0.875))[3 - ndim :]
    grid = Grid.upright(shape, FIELD_OF_VIEW / size)
    grid = Grid.upright(shape, FIELD_OF_VIEW / size, -grid.centre)
    world = grid.centres().astype(np.float32)

    points = _individual(world, random, ndim)
    head = _depth(points, (0, 0, 6), (77, 95, 71)) > 0
    head |= _depth(points, (0, 4, -26), (69, 84, 52)) > 0
    tissue, labels = _paint(points[head], ventricles=random.uniform(0.8, 1.35), blur=grid.finest)

    bias = np.exp(0.05 * _waves(world[head], random, 3, wavelength=320))
    noisy = np.abs(random.uniform(850, 1150) * (tissue * bias + random.normal(0, 0.02, len(tissue))))
    voxels, values = np.zeros(grid.size, np.float32), np.zeros(grid.size, np.uint16)
    voxels[head], values[head] = np.round(noisy), labels
    return Image(grid, voxels.reshape(grid.shape)), LabelMap(grid, values.reshape(grid.shape))


def write_phantoms(folder: Path, seeds: Iterable[int], *, size: int = 64, ndim: int = 3) -> Path:
    """Write `images/`, `labels/` and `label_names.csv` into `folder`, and give it back. Seed 3 is `phantom03`."""
    for seed in seeds:
        image, labels = phantom(seed, size=size, ndim=ndim)
        write_image(image, folder / "images" / f"phantom{seed:02}.nii.gz")
        write_image(labels, folder / "labels" / f"phantom{seed:02}.nii.gz")
    rows = [[value, name, *colour] for value, (name, colour) in sorted(LABELS.items())]
    write_csv(folder / "label_names.csv", ["label", "name", "red", "green", "blue"], rows)
    return folder


def _individual(world: np.ndarray, random: np.random.Generator, ndim: int) -> np.ndarray:
    """Map a subject's points (n, 3) to those of the idealised head."""
    turn = np.cross(np.eye(3), random.uniform(-0.1, 0.1, 3) * [ndim == 3, ndim == 3, 1])
    rotation = np.linalg.solve(np.eye(3) - turn / 2, np.eye(3) + turn / 2)
    matrix = rotation * random.uniform(0.97, 1.09, 3)
    points = (world - random.uniform(-4, 4, 3)) @ matrix
    for axis in range(3):
        points[:, axis] += 1.6 * _waves(world, random, 3, wavelength=170) + 0.8 * _waves(world, random, 4, 70)
    if ndim == 2:
        points[:, 2] = _SLICE_HEIGHT
    return points.astype(np.float32)


def _paint(points: np.ndarray, *, ventricles: float, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Give intensity and label at points of the idealised head. Edges are `blur` wide, as partial volumes are."""
    intensity, labels = np.full(len(points), _SCALP, np.float32), np.zeros(len(points), np.uint16)
    for name, brightness, depth in _structures(points, ventricles):
        intensity += np.clip(depth / blur + 0.5, 0, 1) * (brightness - intensity)
        inside = depth > 0
        left, right = _PAIRED[name][:2] if name in _PAIRED else [_BRAINSTEM * (name == "brainstem")] * 2
        labels[inside] = np.where(points[inside, 0] > 0, left, right)
    return intensity, labels


def _structures(points: np.ndarray, ventricles: float) -> Iterator[tuple[str, float, np.ndarray]]:
    """Give each structure's name, intensity and depth in millimetres. Later ones cover earlier ones."""
    mirrored = np.hstack([np.abs(points[:, :1]), points[:, 1:]])
    x, y, z = mirrored.T
    narrowed = mirrored * np.stack([1 - y / 900, np.ones_like(x), np.ones_like(x)], 1)
    hull = np.minimum(_depth(narrowed, (0, 0, 6), (65, 84, 60)), z + 20 + 18 * np.exp(-(((y + 2) / 32) ** 2)))
    cerebellum = _depth(mirrored, (18, 42, -39), (30, 27, 19))
    vault = np.maximum(hull, cerebellum)
    yield "skull", _BONE, vault + 7
    yield "fluid", _FLUID, vault + 2.5

    fissure = np.hypot(x, np.maximum(_depth(points * [0, 1, 1], (0, 0, 2), (40, 44, 30)), 0) * 4) - 1.2
    surface = np.minimum(hull, fissure)
    sulci = np.hypot(_sulcus_distance(points), np.maximum(hull - 13, 0)) - 0.9
    pial = np.minimum(surface, sulci)
    yield "cortex", _GREY, pial
    yield "white matter", _WHITE, pial - _CORTEX_THICKNESS

    yield "fluid", _FLUID, cerebellum + 2
    yield "cerebellum", 0.6, cerebellum
    yield "cerebellum", 0.85, cerebellum - 10 - 3 * np.sin(np.arctan2(z + 40, y - 36) * 9)
    yield "brainstem", 0.84, _tube(points, [(0, 6, -14), (0, 11, -34), (0, 20, -62)], [11, 14, 7])
    yield "hippocampus", 0.56, _tube(mirrored, [(26, -10, -20), (30, 8, -16), (25, 26, -8)], [7, 6, 4])
    yield "putamen", 0.68, _depth(mirrored, (29 + y / 6, -8, 2), (6.5, 18, 12))
    yield "thalamus", 0.7, _depth(mirrored, (10 + y / 6, 12, 3), (10.5, 16, 11))
    yield "caudate", 0.6, _tube(mirrored, [(16, -22, 4), (17, -10, 15), (20, 10, 20)], [7, 5.5, 3])
    path = [(11, -32, 4), (5, -20, 7), (7, -4, 18), (12, 18, 19), (22, 35, 6), (19, 48, 2)]
    yield "ventricle", _FLUID, _tube(mirrored, path, ventricles * np.array([4, 4.5, 5, 5, 6, 2.5]))
    yield "fluid", _FLUID, _depth(points, (0, 6, 0), (1.8 * ventricles, 15, 9))


def _sulcus_distance(points: np.ndarray) -> np.ndarray:
    """Give the rough distance to the nearest sulcus. Sulci wind around the head at even steps from front to back."""
    directions = points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-3)
    arc = 74 * np.arccos(np.clip(directions @ np.array([0, 0.97, 0.24], np.float32), -1, 1))
    arc += 4.5 * _waves(74 * directions, np.random.default_rng(5), 8, wavelength=52)
    return 0.9 * np.abs(arc % _GYRUS_WIDTH - _GYRUS_WIDTH / 2)


def _waves(points: np.ndarray, random: np.random.Generator, count: int, wavelength: float) -> np.ndarray:
    """Add plane waves of random direction and phase, to a variance of one."""
    directions = random.normal(size=(3, count))
    directions *= 2 * np.pi / wavelength / np.linalg.norm(directions, axis=0)
    phases = points @ directions.astype(np.float32) + random.uniform(0, 2 * np.pi, count).astype(np.float32)
    return np.sin(phases) @ np.full(count, (2 / count) ** 0.5, np.float32)


def _depth(points: np.ndarray, centre: tuple, radii: tuple[float, float, float]) -> np.ndarray:
    """Give the depth below an ellipsoid's surface, to first order. It is negative outside."""
    scaled = [(points[:, axis] - centre[axis]) / radii[axis] for axis in range(3)]
    level = np.sqrt(sum(part**2 for part in scaled)) + 1e-6
    slope = np.sqrt(sum((part / radius) ** 2 for part, radius in zip(scaled, radii, strict=True))) + 1e-9
    return (1 - level) * level / slope


def _tube(points: np.ndarray, path: list[tuple[int, int, int]], radii: Iterable[float]) -> np.ndarray:
    """Give the depth within a tube whose radius changes evenly between the points of its path."""
    knots, widths = np.array(path, np.float32), np.array(list(radii), np.float32)
    depth = np.full(len(points), -np.inf, np.float32)
    for start, end, first, last in zip(knots, knots[1:], widths, widths[1:], strict=False):
        along = np.clip((points - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        offsets = points - start - along[:, None] * (end - start)
        depth = np.maximum(depth, first + along * (last - first) - np.sqrt(np.einsum("ij,ij->i", offsets, offsets)))
    return depth
