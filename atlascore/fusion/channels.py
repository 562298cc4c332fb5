"""Further channels in the fusions that compare patches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from atlascore.config import Config
from atlascore.fusion.texture import texture_like, texture_of
from atlascore.fusion.votes import ABSENT, Vote
from atlascore.geometry import Image

_UNKNOWN = np.iinfo(np.int16).min
"""No texture has this value."""

Textures = Mapping[str, np.ndarray]


def textures_of(block: Image) -> Textures:
    """Give the texture of each of a scan's channels."""
    return {
        name: np.where(layer.known, texture_of(Image(block.grid, layer.voxels)), np.int16(_UNKNOWN))
        for name, layer in block.channels.items()
    }


def textures_like(aligned: Image, textures: Textures, covered: np.ndarray) -> Textures:
    """Give those of a subject's channels that the scan has too, each matched to the scan's."""
    matched = {}
    for name, texture in textures.items():
        if (layer := aligned.channels.get(name)) and (both := covered & layer.known & (texture != _UNKNOWN)).any():
            own = texture_like(Image(aligned.grid, layer.voxels), texture, both)
            matched[name] = np.where(both, own, np.int16(_UNKNOWN))
    return matched


def stacked(
    texture: np.ndarray, textures: Textures, votes: Sequence[Vote], config: Config
) -> tuple[np.ndarray, Sequence[Vote]]:
    """Give the scan's texture and the votes' with a first axis for the channels, if any count, scaled by their weights.

    Where a subject lacks a channel, it is taken to err there as it does in the main one. Leaving it without error
    would give it all the weight.
    """
    names = [name for name in textures if config.channels.weight(name) and any(name in v.channels for v in votes)]
    if not names:
        return texture, votes
    layers = [[texture], *([vote.texture] for vote in votes)]
    most = max(1, *map(config.channels.weight, names))
    for name in names:
        known = textures[name] != _UNKNOWN
        scan = textures[name] * known
        ratio = np.median([_error_ratio(vote, name, texture, scan) for vote in votes if name in vote.channels])
        gain = np.float32(np.sqrt(config.channels.weight(name) / most))
        layers[0].append(_scaled(scan, gain))
        for vote, own in zip(votes, layers[1:], strict=True):
            guess = scan + np.float32(ratio) * (vote.texture.astype(np.float32) - texture)
            given = vote.channels.get(name, np.int16(_UNKNOWN))
            own.append(_scaled(np.where(given == _UNKNOWN, guess, given) * known, gain))
    whole, *others = (np.stack([_scaled(main, np.float32(most**-0.5)), *rest]) for main, *rest in layers)
    return whole, [replace(vote, texture=own, channels={}) for vote, own in zip(votes, others, strict=True)]


def _error_ratio(vote: Vote, name: str, main: np.ndarray, further: np.ndarray) -> float:
    both = (vote.channels[name] != _UNKNOWN) & (vote.codes != ABSENT)
    errors = [
        np.abs(own[both].astype(np.float32) - scan[both]).sum()
        for own, scan in ((vote.channels[name], further), (vote.texture, main))
    ]
    return float(errors[0] / max(errors[1], 1))


def _scaled(values: np.ndarray, gain: np.float32) -> np.ndarray:
    return np.clip(values * gain, -32767, 32767).astype(np.int16)
