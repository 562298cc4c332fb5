"""Arrays as the data URIs of pictures, so that a page needs no file beside it."""

import base64
import io
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image as Bitmap

from atlascore.io.label_names import LabelName

HEAT = ((0, 0, 0), (70, 20, 110), (185, 55, 85), (245, 140, 30), (252, 250, 190))
"""Colours from low to high. Lightness rises throughout, so they also read in grey."""

_FILL_OPACITY = 70


def grey(values: np.ndarray, longest: int) -> str:
    """Encode values from 0 to 1, grey or with three colours last, at most `longest` pixels a side."""
    bitmap = Bitmap.fromarray(_bytes(values))
    bitmap.thumbnail((longest, longest))
    # A small picture is shown enlarged, and so would the artefacts of compression be.
    return _uri(bitmap, "jpeg", quality=93 if max(bitmap.size) < 100 else 78)


def exact(values: np.ndarray, longest: int) -> str:
    """Encode like `grey`, but without loss: for pictures that hold thin lines or flat colours."""
    bitmap = Bitmap.fromarray(_bytes(values))
    bitmap.thumbnail((longest, longest))
    return _uri(bitmap, "png", compress_level=1, compress_type=zlib.Z_RLE)


def heat(values: np.ndarray, longest: int, *, translucent: bool = False) -> str:
    """Encode values from 0 to 1 in the colours of `HEAT`. With `translucent`, low values show what lies beneath."""
    levels = np.linspace(0, 1, 64)
    colours = [np.interp(levels, np.linspace(0, 1, len(HEAT)), channel) for channel in zip(*HEAT, strict=True)]
    opacity = np.minimum(levels * 4, 1) * 255 if translucent else np.full(len(levels), 255)
    steps = _bytes(_resized(values, min(longest, max(values.shape)))) >> 2
    return _indexed(steps, np.stack([*colours, opacity], 1))


def outlines(labels: np.ndarray, names: Mapping[int, LabelName], longest: int) -> str:
    """Encode labels as outlines with a faint fill, on a clear background, `longest` pixels a side."""
    values, index = np.unique(_resized(labels, min(longest, max(labels.shape))), return_inverse=True)
    index = _resized(index.astype(np.int32), longest)
    padded = np.pad(index, 1, "edge")
    edge = (padded[:-2, 1:-1] != index) | (padded[2:, 1:-1] != index)
    edge |= (padded[1:-1, :-2] != index) | (padded[1:-1, 2:] != index)
    palette = [
        (*names[value].colour, opacity) if value in names else (0, 0, 0, 0)
        for value in values.tolist()
        for opacity in (_FILL_OPACITY, 255)
    ]
    return _indexed(2 * index + edge, np.array(palette))


def _resized(values: np.ndarray, longest: int) -> np.ndarray:
    scale = longest / max(values.shape)
    counts = [max(round(n * scale), 1) for n in values.shape]
    rows, columns = (((np.arange(m) + 0.5) * n / m).astype(int) for m, n in zip(counts, values.shape, strict=True))
    return values[rows][:, columns]


def _bytes(values: np.ndarray) -> np.ndarray:
    return (np.clip(np.nan_to_num(values.astype(np.float32)), 0, 1) * 255 + 0.5).astype(np.uint8)


def _indexed(index: np.ndarray, palette: np.ndarray) -> str:
    palette = palette.round().astype(np.uint8)
    if len(palette) > 256:
        return _uri(Bitmap.fromarray(palette[index]), "png", compress_level=3)
    bitmap = Bitmap.fromarray(index.astype(np.uint8))
    bitmap.putpalette(palette[:, :3].tobytes())
    return _uri(bitmap, "png", compress_level=3, transparency=palette[:, 3].tobytes())


def _uri(bitmap: Bitmap.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    bitmap.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
