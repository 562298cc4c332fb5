"""Removal of slow intensity drift with N4 (Tustison et al. 2010)."""

import numpy as np

from atlascore.geometry import Grid, Image, LabelMap, resample
from atlascore.geometry.intensity import Window
from atlascore.geometry.resampling import kept_by

_ACROSS = {2: 128, 3: 36}
"""The drift is so smooth that it is estimated on about this many voxels a side."""


def bias_corrected(image: Image, mask: LabelMap | None = None) -> Image:
    """Divide out the drift of what is brighter than the background, keeping the scan's units and typical brightness."""
    import SimpleITK as sitk

    from atlascore.geometry.itk import from_itk, to_itk

    grid, window = image.grid, Window.of(image)
    zero = min(window.low, 0)
    pitch = (grid.size * grid.voxel_volume) ** (1 / grid.ndim) / _ACROSS[grid.ndim]
    small = image.shrunk(np.round(pitch / grid.spacing).astype(int))
    tissue = small.voxels > window.low + 0.15 * (window.high - window.low)
    tissue &= kept_by(mask, small.grid)
    if np.count_nonzero(tissue) < 100:
        return image
    plain = Grid.upright(small.grid.shape)
    positive = to_itk(Image(plain, (small.voxels - zero) / (window.high - zero) + 1e-6))
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetNumberOfWorkUnits(1)  # Its sums would depend on how the work is split.
    n4.SetMaximumNumberOfIterations([30, 20, 10])
    n4.Execute(positive, sitk.Cast(to_itk(LabelMap(plain, tissue)), sitk.sitkUInt8))
    logs = from_itk(n4.GetLogBiasFieldAsImage(positive)).voxels
    gain = resample(Image(small.grid, np.exp(logs[tissue].mean() - logs)), grid).voxels
    background = image.voxels == image.voxels.min()
    return Image(grid, np.where(background, image.voxels, (image.voxels - zero) * gain + zero))
