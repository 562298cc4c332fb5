"""Dropping the stray islands of a structure that is one piece in every subject."""

from collections.abc import Collection

import numpy as np

from atlascore.evaluation.overlap import label_boxes
from atlascore.fusion.votes import BACKGROUND, Fused
from atlascore.geometry import Grid, LabelMap

_SPECKS = 0.03  # The share of a drawn structure that may lie outside its one piece.
_ISLAND = 0.25  # Of the main piece. Anything larger is more likely the rest of a structure that was cut in two.


def in_one_piece(labels: LabelMap) -> list[int]:
    """List the labels that are connected, but for specks."""
    sizes = {value: _pieces(labels.voxels[box] == value)[1] for value, box in label_boxes(labels).items()}
    return [value for value, each in sizes.items() if each.max() >= (1 - _SPECKS) * each.sum()]


def without_islands(fused: Fused, grid: Grid, whole: Collection[int]) -> Fused:
    """Give the islands of the `whole` codes to their runner-up or, without one, to the background."""
    result = Fused(fused.codes.copy(), fused.shares.copy())
    for code, box in label_boxes(LabelMap(grid, fused.codes[0])).items():
        if code in whole:
            pieces, sizes = _pieces(fused.codes[0][box] == code)
            if len(sizes) > 1:
                stray = np.r_[False, sizes < _ISLAND * sizes.max()][pieces]
                codes, shares = result.codes[:, *box], result.shares[:, *box]
                codes[0][stray], codes[1][stray] = np.maximum(codes[1][stray], BACKGROUND), code
                shares[:, stray] = shares[:, stray].mean(0)
    return result


def _pieces(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy import ndimage

    pieces = ndimage.label(marks, np.ones((3, 3, 3)))[0]
    return pieces, np.bincount(pieces[marks])[1:]
