"""Sliding each subject's structures to their usual place, so that their mean is one shape and not several."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Field, LabelMap, Transform
from atlascore.geometry.grid import apply_matrix

_MOST_POINTS = 20_000
_NEAR = 0.2  # Of the structures' radius. Deforming does the rest.
_FADING = 2.5  # Times the length of the slide, over which it fades without folding.


@dataclass(frozen=True)
class Whereabouts:
    """Where a transform puts a subject's structures on the template."""

    centres: dict[int, np.ndarray]
    radius: float
    """In mm, of a ball about their middle that holds most of them."""

    @classmethod
    def of(cls, labels: LabelMap, from_template: Transform) -> "Whereabouts":
        """Take a sample of the labelled voxels to the template."""
        voxels = np.argwhere(labels.voxels)
        if not len(voxels):
            return cls({}, 0)
        voxels = voxels[:: -(-len(voxels) // _MOST_POINTS)]
        points, values = (
            from_template.inverse().points(apply_matrix(labels.grid.to_world, voxels)),
            labels.voxels[*voxels.T],
        )
        radius = np.percentile(np.linalg.norm(points - points.mean(0), axis=1), 90)
        return cls({value: points[values == value].mean(0) for value in np.unique(values).tolist()}, float(radius))

    @classmethod
    def usual(cls, everyone: list["Whereabouts"]) -> "Whereabouts":
        """Take each structure's median over the subjects that have it."""
        values = sorted({value for own in everyone for value in own.centres})
        centres = {n: np.median([own.centres[n] for own in everyone if n in own.centres], 0) for n in values}
        return cls(centres, float(np.median([own.radius for own in everyone])))


def gathered(transform: Transform, own: Whereabouts, usual: Whereabouts) -> Transform:
    """Shift the structures as one to their usual place, and leave alone what is far from them."""
    if not own.centres or transform.field is None:
        return transform
    slide = np.mean([own.centres[value] - usual.centres[value] for value in own.centres], 0)
    if (length := float(np.linalg.norm(slide))) <= _NEAR * usual.radius:
        return transform
    nodes, middle = transform.field.grid, np.mean(list(usual.centres.values()), 0)
    places = apply_matrix(nodes.to_world, np.moveaxis(np.indices(nodes.shape), 0, -1))
    weight = np.clip(1 - (np.linalg.norm(places - middle, axis=-1) - usual.radius) / (_FADING * length), 0, 1)
    field = Field.from_millimetres(nodes, (weight[..., None] * slide).astype(np.float32))
    moved = Transform.of(field).then(transform)
    return Transform(moved.before, moved.field and moved.field.unfolded(), moved.after)
