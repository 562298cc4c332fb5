"""Sorting the frames of one series into stacks, each of which is one volume.

A series is split only where its geometry demands it: where frames differ in size or orientation, or lie at the same
position. So whatever varies from slice to slice, such as exposure or acquisition number, splits nothing.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry.pose import nearest_rotation
from atlascore.io.dicom.frames import TRAITS, Frame
from atlascore.io.dicom.pixels import decoded

SAME_DIRECTION = 2e-3
"""How far direction cosines, and spacings relative to each other, differ through rounding."""
SAME_POSITION_PIXELS = 0.02

_NEVER_IN_ONE_VOLUME = ("component", "EchoNumbers", "TemporalPositionIndex", "TemporalPositionIdentifier")


@dataclass(frozen=True)
class Stack:
    """Parallel frames of one size, in order along their normal."""

    frames: list[Frame]
    qualifiers: tuple[str, ...] = ()
    """What sets it apart in its series, such as echo2."""
    copies: int = 0
    """Frames that were dropped as exact copies."""


def axes_of(frame: Frame) -> np.ndarray:
    """Give the unit vectors across slices, down a column and along a row, as the columns of a matrix."""
    along, down = np.reshape(np.array(frame.orientation), (2, 3))
    return nearest_rotation(np.c_[np.cross(along, down), down, along])


def is_placed(frame: Frame) -> bool:
    """Tell whether a frame has a position, a spacing and two perpendicular directions."""
    if not (frame.position and frame.spacing and frame.orientation):
        return False
    directions = np.reshape(frame.orientation, (2, 3))
    return bool(np.abs(directions @ directions.T - np.eye(2)).max() < 0.02)


def parallel_groups(frames: list[Frame]) -> list[list[Frame]]:
    """Group placed frames by size, spacing and orientation, the largest group first."""
    groups: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: (frame.position, frame.time, frame.sop_instance)):
        group = next((group for group in groups if _alike(group[0], frame)), None)
        if group is None:
            groups.append(group := [])
        group.append(frame)
    return sorted(groups, key=len, reverse=True)


def split(frames: list[Frame], qualifiers: tuple[str, ...] = ()) -> list[Stack]:
    """Split a parallel group until no stack has two frames at one position."""
    depth = _depth(frames)
    for key, parts in _partitions(frames):
        repeats = len(parts) <= depth and all(_depth(part) < depth for part in parts.values())
        if repeats or (key in _NEVER_IN_ONE_VOLUME and _interleaved(list(parts.values()))):
            return [stack for name, part in parts.items() for stack in split(part, (*qualifiers, name))]
    places = _by_position(frames)
    distinct = [without_copies(place) for place in places]
    # Blank frames at the end of a stack are equal in every time point without being copies.
    layers = next((option for option in (distinct, places) if len(set(map(len, option))) == 1), None)
    if layers is None:
        raise InputError("some of its positions have more pictures than others, and nothing tells them apart")
    stacks = [Stack(list(layer), qualifiers) for layer in zip(*layers, strict=True)]
    stacks[0] = replace(stacks[0], copies=len(frames) - sum(map(len, layers)))
    if len(stacks) == 1:
        return stacks
    return [replace(stack, qualifiers=(*qualifiers, f"time{n}")) for n, stack in enumerate(stacks, 1)]


def without_copies(frames: list[Frame]) -> list[Frame]:
    """Keep the first of the frames that have equal pixels, in order of time."""
    if len(frames) == 1:
        return frames
    frames = sorted(frames, key=lambda frame: (frame.time, frame.sop_instance))
    digests = {place: hashlib.sha256(values.data).digest() for place, values in decoded(frames)}
    first: dict[bytes, Frame] = {}
    for place, frame in enumerate(frames):
        first.setdefault(digests[place], frame)
    return list(first.values())


def _alike(a: Frame, b: Frame) -> bool:
    turn = max(abs(x - y) for x, y in zip(a.orientation or (), b.orientation or (), strict=True))
    stretch = max(abs(x / y - 1) for x, y in zip(a.spacing or (), b.spacing or (), strict=True))
    return a.shape == b.shape and max(turn, stretch) <= SAME_DIRECTION


def _heights(frames: list[Frame], like: Frame) -> np.ndarray:
    return np.array([frame.position for frame in frames]) @ axes_of(like)[:, 0]


def _by_position(frames: list[Frame]) -> list[list[Frame]]:
    heights = _heights(frames, frames[0])
    order = np.argsort(heights, kind="stable")
    breaks = np.flatnonzero(np.diff(heights[order]) > SAME_POSITION_PIXELS * min(frames[0].spacing or (1,))) + 1
    return [sorted((frames[n] for n in place), key=lambda frame: frame.time) for place in np.split(order, breaks)]


def _depth(frames: list[Frame]) -> int:
    """Give the largest number of frames at one position."""
    return max(map(len, _by_position(frames)))


def _interleaved(parts: list[list[Frame]]) -> bool:
    """Tell whether the parts all span common ground, as time points do that were shifted to follow motion."""
    heights = [_heights(part, parts[0][0]) for part in parts]
    return max(part.min() for part in heights) < min(part.max() for part in heights)


def _partitions(frames: list[Frame]) -> Iterator[tuple[str, dict[str, list[Frame]]]]:
    """Give each way of telling the frames apart, with a name for every part."""

    def parts_by(value: Callable[[Frame], Any]) -> dict[Any, list[Frame]]:
        parts = defaultdict(list)
        for frame in frames:
            parts[value(frame)].append(frame)
        return dict(sorted(parts.items())) if len(parts) > 1 else {}

    def numbered(word: str, parts: dict[Any, list[Frame]]) -> dict[str, list[Frame]]:
        return {f"{word}{n}": part for n, part in enumerate(parts.values(), 1)}

    if parts := parts_by(lambda frame: frame.component or "other"):
        yield "component", parts
    for word, key in TRAITS:
        if parts := parts_by(lambda frame: frame.traits.get(key, -1.0)):  # noqa: B023 - used at once
            yield key, numbered(word, parts)
    if parts := parts_by(lambda frame: frame.image_type):
        yield "type", numbered("type", parts)
