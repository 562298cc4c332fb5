"""A statistical model of shape and appearance from any method's transforms (Petrović et al. 2007, section 2).

A subject is a *sample*: three shape channels, in LPS millimetres, and one of texture. Principal components come from
the matrix of the samples' inner products, so only a few samples are ever in memory.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.findings import Cell, Chart, Gallery, Heatmap, Picture, Section, Series, Table
from atlascore.geometry import Field, Grid, Image, Transform, resample
from atlascore.geometry.views import section
from atlascore.registration.moments import FOREGROUND, subsampled
from atlascore.tasks import Runner, Stored
from atlascore.templates.averaging import Average, mean_image
from atlascore.templates.cohort import Aligned, Cohort

_DEFAULT_MODES = 3
_MOST_VOXELS = 300_000
_SAMPLES_AT_ONCE = 16
_SHAPE, _TEXTURE = slice(0, 3), slice(3, 4)
_CHANNELS = {"shape": range(3), "texture": range(3, 4), "appearance": range(4)}
_CHANNEL_NAMES = ("x", "y", "z", "intensity")
_NO_VARIATION = 1e-3  # In voxels, or in the scans' range: below this is rounding.


@dataclass(frozen=True)
class _Frame:
    """The mean image, and the voxels of its coarse copy over which the model is measured."""

    mean: Image
    coarse: Image
    region: np.ndarray


@dataclass(frozen=True)
class _Mode:
    kind: str
    number: int
    deviation: float
    """Standard deviation of the cohort along the mode."""
    share: float
    scores: np.ndarray
    """Each subject's place along the mode, in standard deviations."""

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.number}"


def describe(
    cohort: Cohort, transforms: list[Stored[Transform]], runner: Runner, config: Config
) -> tuple[list[Section], dict[str, Stored[Image]]]:
    """Find the modes of shape, of texture and of both together. Gives the report's section and the maps to save."""
    aligned = list(zip(cohort.subjects, transforms, strict=True))
    average = mean_image(runner, "Shape model: averaging", cohort.grid, cohort.subjects, transforms)
    frame = runner.keep("Shape model: finding the anatomy", partial(_frame, average, len(aligned)))
    samples = runner.map("Shape model: sampling", partial(_sample, frame), aligned)
    blocks = [samples[first : first + _SAMPLES_AT_ONCE] for first in range(0, len(samples), _SAMPLES_AT_ONCE)]
    rows = runner.map("Shape model: comparing", partial(_products, frame, samples), blocks)
    shape, texture = (_covariance(products) for products in np.concatenate([row.load() for row in rows], axis=1))

    spectra = {"shape": _modes("shape", shape, cohort.grid.finest), "texture": _modes("texture", texture, 1)}
    if all(spectra.values()):
        spectra["appearance"] = _modes("appearance", (shape / shape.trace() + texture / texture.trace()) / 2, 1)
    modes = [mode for spectrum in spectra.values() for mode in spectrum[: config.shape_model.modes or _DEFAULT_MODES]]
    if not modes:
        return [Section("Shape and appearance", "The subjects differ in neither shape nor texture.")], {}

    steps = runner.map("Shape model: combining", partial(_step, samples), modes)
    pictures = runner.map("Shape model: drawing", partial(_pictures, frame), steps)
    channels = {
        f"model/{mode.name}_{_CHANNEL_NAMES[channel]}.nii.gz": (step, channel)
        for mode, step in zip(modes, steps, strict=True)
        for channel in _CHANNELS[mode.kind]
        if channel != 2 or cohort.grid.ndim == 3
    }
    maps = runner.map("Shape model: saving", partial(_channel, frame), list(channels.values()))
    report = _section(cohort.ids, spectra, modes, [stored.load() for stored in pictures])
    return [report], dict(zip(channels, maps, strict=True))


def _frame(stored: Stored[Average], subjects: int) -> _Frame:
    average = stored.load()
    mean, count = average.image, np.rint(average.coverage * subjects)
    coarse = subsampled(mean, _MOST_VOXELS)
    region = (coarse.voxels > FOREGROUND) & (subsampled(Image(mean.grid, count), _MOST_VOXELS).voxels > count.max() / 2)
    return _Frame(mean, coarse, region | (region.sum() < 8))


def _sample(stored: Stored[_Frame], aligned: Aligned) -> np.ndarray:
    frame, subject, transform = stored.load(), aligned[0], aligned[1].load()
    grid, region = frame.coarse.grid, frame.region
    world = Grid((2, 2, 2), np.ones(3), np.zeros(3), np.eye(3))  # Its indices are LPS millimetres.
    here, there = Transform.identity().indices(grid, world), transform.indices(grid, world)
    image, covered = subject.on(frame.mean.grid, transform)
    texture = _texture(image.voxels, covered, frame)
    return np.concatenate([_without_pose(there, here, region, grid.ndim) - here, texture[None]], dtype=np.float32)


def _without_pose(there: np.ndarray, here: np.ndarray, region: np.ndarray, ndim: int) -> np.ndarray:
    """Take out the shift, rotation and scale that best bring points (3, ...) back to the template's (Procrustes)."""
    points, goals = (positions[:ndim, region].astype(float) for positions in (there, here))
    centre, goal = points.mean(1, keepdims=True), goals.mean(1, keepdims=True)
    left, values, right = np.linalg.svd((goals - goal) @ (points - centre).T)
    # Scaling into the tangent space keeps what is left at right angles to a change of size.
    linear = left @ right * ((goals - goal) ** 2).sum() / values.sum()
    moved = here.copy()
    moved[:ndim] = (linear @ (there[:ndim].reshape(ndim, -1) - centre) + goal).reshape(moved[:ndim].shape)
    return moved


def _texture(voxels: np.ndarray, covered: np.ndarray, frame: _Frame) -> np.ndarray:
    """Give the difference from the mean image once gain and offset match it. It is zero where the scan is not."""
    grid = frame.mean.grid
    own, share = (subsampled(Image(grid, values), _MOST_VOXELS).voxels for values in (voxels, covered))
    known = frame.region & (share > 0.99)
    difference = np.zeros_like(own)
    if known.any():
        own, mean = own[known], frame.coarse.voxels[known]
        difference[known] = (own - own.mean()) * (mean.std() / max(own.std(), 1e-6)) + mean.mean() - mean
    return difference


def _products(stored: Stored[_Frame], samples: list[Stored[np.ndarray]], block: list[Stored[np.ndarray]]) -> np.ndarray:
    """Give the inner products (2, block, samples) of shape and of texture, as means over the region."""
    region = stored.load().region
    rows = np.array([sample.load()[:, region] for sample in block], float)
    by_channel = np.array([np.einsum("rcv,cv->cr", rows, sample.load()[:, region].astype(float)) for sample in samples])
    return np.array([by_channel[:, part].sum(1).T for part in (_SHAPE, _TEXTURE)]) / region.sum()


def _covariance(products: np.ndarray) -> np.ndarray:
    """Centre inner products, and scale them so that the eigenvalues are variances."""
    centred = products - products.mean(0) - products.mean(1, keepdims=True) + products.mean()
    return centred / max(len(products) - 1, 1)


def _modes(kind: str, covariance: np.ndarray, unit: float) -> list[_Mode]:
    variances, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > (_NO_VARIATION * unit) ** 2)[::-1]
    scores = vectors.T * np.sqrt(len(covariance) - 1)
    # A mode's sign is free, so it is the one that makes the most extreme subject positive.
    scores *= np.sign([row[np.abs(row).argmax()] for row in scores])[:, None]
    return [
        _Mode(kind, number, float(np.sqrt(variances[n])), float(variances[n] / covariance.trace()), scores[n])
        for number, n in enumerate(kept, 1)
    ]


def _step(samples: list[Stored[np.ndarray]], mode: _Mode) -> np.ndarray:
    """Give the change of a sample over one standard deviation of a mode."""
    step = np.zeros_like(samples[0].load())
    for score, sample in zip(mode.scores.tolist(), samples, strict=True):
        step += score / (len(samples) - 1) * sample.load()
    step[[channel not in _CHANNELS[mode.kind] for channel in range(4)]] = 0
    return step


def _channel(frame: Stored[_Frame], item: tuple[Stored[np.ndarray], int]) -> Image:
    return Image(frame.load().coarse.grid, item[0].load()[item[1]])


def _pictures(stored: Stored[_Frame], step: Stored[np.ndarray]) -> list[Picture]:
    """Draw the mean image two standard deviations to either side."""
    frame, change = stored.load(), step.load()
    grid, coarse = frame.mean.grid, frame.coarse.grid
    texture, pictures = resample(Image(coarse, change[3]), grid).voxels, []
    for deviations, caption in ((-2, "−2 SD"), (0, "Mean"), (2, "+2 SD")):
        image = Image(grid, np.clip(frame.mean.voxels + deviations * texture, 0, 1))
        if deviations and change[_SHAPE].any():
            field = Field.from_millimetres(coarse, np.moveaxis(deviations * change[_SHAPE], 0, -1)).unfolded()
            image = resample(image, grid, Transform.of(field.inverted()))
        picture = section(image, caption=caption)
        pictures.append(replace(picture, pixels=picture.pixels.copy()))
    return pictures


def _section(
    ids: list[str], spectra: dict[str, list[_Mode]], modes: list[_Mode], pictures: list[list[Picture]]
) -> Section:
    explained = [
        Series(kind.capitalize(), [m.number for m in found], np.cumsum([100 * m.share for m in found]).tolist())
        for kind, found in spectra.items()
        if found
    ]
    variances: list[list[Cell]] = [[m.name, round(m.deviation, 5), round(100 * m.share, 2)] for m in modes]
    scores: list[list[Cell]] = [[id_, *(round(float(m.scores[n]), 4) for m in modes)] for n, id_ in enumerate(ids)]
    parts: list[Chart | Heatmap | Gallery | Table] = [
        Chart("Variance explained", "Modes", "Share of the variance (%)", explained),
        Table("Modes", ["mode", "sd", "variance_percent"], variances, "model_modes.csv"),
    ]
    parts += [
        Gallery(f"{mode.kind.capitalize()} mode {mode.number}: {mode.share:.0%} of the variance", drawn)
        for mode, drawn in zip(modes, pictures, strict=True)
    ]
    parts.append(Table("Scores, in SD", ["subject", *(mode.name for mode in modes)], scores, "model_scores.csv"))
    text = (
        "Principal components of the aligned cohort. Shape is what the transforms hold besides position, rotation and "
        "size; its standard deviation (SD) is in millimetres. Texture is what differs between the aligned images "
        "besides gain and offset. Appearance is both together, with equal weight."
    )
    return Section("Shape and appearance", text, parts)
