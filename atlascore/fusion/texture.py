"""Intensities in a form that can be subtracted between scans."""

import numpy as np

from atlascore.geometry import Image

UNIT = 1024
"""A texture is int16, to halve the memory, and this is its usual local contrast."""

_SURROUND = 4.0  # Voxels.
_FLATTENING = 0.25


def texture_of(scan: Image) -> np.ndarray:
    """Take away part of the local mean, which holds any drift, and scale by the local contrast.

    What is left of the mean still tells tissues apart, and keeps a blank region unlike any anatomy.
    """
    flattened, detail = _flattened(scan)
    return _scaled(flattened - flattened.mean(), UNIT / max(detail.std(), 1e-3), 0)


def texture_like(aligned: Image, texture: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Give a subject's texture, with the mean and spread that the scan's `texture` has on the `covered` voxels."""
    flattened, _ = _flattened(aligned)
    own, wanted = flattened[covered], texture[covered].astype(np.float32)
    if own.size == 0:
        return np.zeros_like(texture)
    gain = wanted.std() / max(own.std(), 1e-3)
    return _scaled(flattened, gain, wanted.mean() - gain * own.mean())


def _flattened(image: Image) -> tuple[np.ndarray, np.ndarray]:
    mean = image.smoothed(_SURROUND * image.grid.finest).voxels
    return image.voxels - np.float32(_FLATTENING) * mean, image.voxels - mean


def _scaled(values: np.ndarray, gain: float, offset: float) -> np.ndarray:
    values *= np.float32(gain)
    values += np.float32(offset)
    return np.clip(values, -32767, 32767, out=values).astype(np.int16)
