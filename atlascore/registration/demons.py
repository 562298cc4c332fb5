"""Engine demons: diffeomorphic demons (Vercauteren et al. 2009) through SimpleITK, from coarse to fine."""

from dataclasses import replace

import numpy as np
import SimpleITK as sitk

from atlascore.config import Config
from atlascore.geometry import Field, Grid, Image, Transform, resample
from atlascore.geometry.intensity import in_contrast_of
from atlascore.geometry.itk import array_to_itk
from atlascore.geometry.resampling import kept_by
from atlascore.kernels.jit import cores
from atlascore.registration.onwards import continued, start_applied
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import Level, pyramid

_ITERATIONS = {"fast": [20, 10, 4], "default": [30, 20, 10], "best": [60, 40, 30]}
_NO_DIFFERENCE = 0.01
_MOST_COMPARED = 50_000
_LARGE = 200_000
_VOXELS_PER_THREAD = 20_000


def register(pair: Pair, config: Config) -> Transform:
    """Deform the fixed space on top of the pair's start. The two images must have the same contrast."""
    levels = pyramid(_comparable(start_applied(pair)))
    counts = config.demons.iterations or _ITERATIONS[config.preset]
    counts = ([counts[0]] * len(levels) + counts)[-len(levels) :]
    if pair.quick:
        counts = [(count + 1) // 2 for count in counts]
        if len(levels) > 1 and levels[-1].fixed.grid.size > _LARGE:
            counts[-1] = 0
    field = Field.zero(levels[0].fixed.grid)
    for level, count in zip(levels, counts, strict=True):
        if count > 0:
            first_guess = Transform.of(field).field_on(level.fixed.grid)
            field = _iterate(level, first_guess, count, config.demons.field_sigma)
    return continued(pair.start, field.unfolded(), pair.fixed.grid)


def _comparable(pair: Pair) -> Pair:
    """Give the moving image, already on the fixed grid, the fixed one's gain and offset: demons subtracts them.

    Matching whole histograms would go further, and mistake a larger structure for a brighter one.
    """
    assert pair.moving_mask is not None
    shared = (pair.moving_mask.voxels > 0) & kept_by(pair.fixed_mask, pair.fixed.grid)
    if pair.unlike:
        return replace(pair, moving=in_contrast_of(pair.fixed, pair.moving, shared))
    thinning = np.count_nonzero(shared) // _MOST_COMPARED + 1
    fixed, moving = (image.voxels[shared][::thinning] for image in (pair.fixed, pair.moving))
    if len(fixed) == 0:
        return pair
    dark = (fixed < fixed.mean()) & (moving < moving.mean())
    bright = (fixed > fixed.mean()) & (moving > moving.mean())
    if not (dark.any() and bright.any()):
        return pair
    # Medians keep two plain backgrounds exactly equal. Demons would stretch edges without end to cover any offset.
    floor, own_floor = np.median(fixed[dark]), np.median(moving[dark])
    gain = np.median((fixed[bright] - floor) / (moving[bright] - own_floor))
    return replace(pair, moving=Image(pair.moving.grid, floor + gain * (pair.moving.voxels - own_floor)))


def _iterate(level: Level, field: Field, count: int, sigma: float) -> Field:
    grid, real = field.grid, np.flatnonzero(field.grid.spatial)
    # In units of the finest spacing and along the array's axes, ITK's thresholds mean the same for every scan.
    steps = grid.spacing / grid.finest
    plain = Grid.upright(grid.shape, steps)
    fixed, moving = _without_masked(level, field)
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfIterations(count)
    demons.SetStandardDeviations((sigma / steps[real[::-1]]).tolist())
    demons.SetIntensityDifferenceThreshold(_NO_DIFFERENCE)
    demons.SetMaximumRMSError(0)  # That sum depends on the number of threads, so it must not decide anything.
    demons.SetNumberOfThreads(threads := min(cores(), grid.size // _VOXELS_PER_THREAD + 1))
    demons.SetNumberOfWorkUnits(threads)
    vectors = np.moveaxis(field.shifts[real], 0, -1) * steps[real]
    found = demons.Execute(*(array_to_itk(plain, values) for values in (fixed, moving, vectors[..., ::-1])))
    vectors = sitk.GetArrayViewFromImage(found).reshape(*grid.shape, -1)[..., ::-1] / steps[real]
    shifts = np.zeros_like(field.shifts)
    shifts[real] = np.moveaxis(vectors, -1, 0)
    return Field(grid, shifts)


def _without_masked(level: Level, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Fill what either mask hides from the other image, so that nothing pulls there: ITK's demons takes no masks."""
    grid, transform = field.grid, Transform.of(field)
    fixed, moving = level.fixed.voxels, resample(level.moving, grid).voxels
    shown = np.ones_like(fixed) if level.fixed_mask is None else level.fixed_mask.voxels
    if level.moving_mask is not None and level.moving_mask.voxels.min() < 1:
        moving_shown = resample(level.moving_mask, grid).voxels
        back = Transform.of(Field(grid, -field.shifts))
        filling = resample(Image(grid, fixed * shown), grid, back).voxels
        moving = moving_shown * moving + (1 - moving_shown) * filling
    return shown * fixed + (1 - shown) * resample(Image(grid, moving), grid, transform).voxels, moving
