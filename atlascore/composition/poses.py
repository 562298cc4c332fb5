"""Making the affine start fit for mixed contrasts, and pulling back the fits that stray from the group's."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.composition.model import Composition, Member
from atlascore.composition.tissues import Tissues, likeness
from atlascore.config import Config
from atlascore.geometry import Grid, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.pose import about, typical_rotation
from atlascore.registration.moments import Moments, subsampled
from atlascore.registration.pairs import Pair
from atlascore.tasks import Held, Runner
from atlascore.templates.cohort import Cohort, Subject
from atlascore.templates.common_space import linear_engine

_USUAL = np.array([0.2, 0.5, 0.3])  # Differences of stretch, rotation and place that are never called unusual.
_POOR = 0.7  # Of the median likeness.
_UNUSUAL_WORTH = 0.75  # An unusual pose has to fit this much better to be believed.
_CLEAR_GAIN = 1.03


@dataclass(frozen=True)
class Poses:
    """The group's typical affine map, and how far from it the subjects usually are."""

    stretch: np.ndarray
    rotation: np.ndarray
    place: np.ndarray
    """Where in the common space the middle of a scan's content lies."""
    radius: float
    limits: np.ndarray

    @classmethod
    def of(cls, matrices: list[np.ndarray], contents: list[Moments]) -> "Poses":
        """Take medians, which a few stray fits cannot move."""
        parts = [_parts(matrix, content) for matrix, content in zip(matrices, contents, strict=True)]
        stretches, rotations, places = (np.array(part) for part in zip(*parts, strict=True))
        radius = float(np.median([content.radius for content in contents]))
        poses = cls(np.median(stretches, 0), typical_rotation(rotations), np.median(places, 0), radius, _USUAL)
        gaps = [poses._gaps(matrix, content) for matrix, content in zip(matrices, contents, strict=True)]
        return replace(poses, limits=np.maximum(3 * np.median(gaps, axis=0), _USUAL))

    def unusual(self, matrix: np.ndarray, content: Moments) -> bool:
        """Tell whether a fit's stretch, rotation or place lies far outside the group's."""
        return bool((self._gaps(matrix, content) > self.limits).any())

    def typical(self, content: Moments) -> np.ndarray:
        """Give the group's pose for a scan."""
        values, axes = np.linalg.eigh(self.stretch)
        return about(self.rotation @ (axes * np.exp(values)) @ axes.T, self.place, content.centre)

    def _gaps(self, matrix: np.ndarray, content: Moments) -> np.ndarray:
        stretch, rotation, place = _parts(matrix, content)
        gaps = stretch - self.stretch, rotation - self.rotation, (place - self.place) / self.radius
        return np.array([np.linalg.norm(gap) for gap in gaps])


def settle(
    members: list[Member], cohort: Cohort, grid: Grid, runner: Runner, config: Config
) -> tuple[list[Member], Cohort, list[str]]:
    """Match every member's tissues to the central one's, and fit again where the affine start cannot be trusted.

    Also gives the cohort without the strays that now fit, and the ids of the subjects that were pulled back.
    """
    central = cohort.central
    anchor = Composition.of([members[central]], grid, runner, "Placing the central subject's tissues")
    matched = runner.map("Matching tissues", partial(_matched, anchor), members)
    members = [replace(member, tissues=tissues) for member, tissues in zip(members, matched, strict=True)]
    group = Composition.of(members, grid, runner, "Averaging the tissues of the affine start")
    checks = [check.load() for check in runner.map("Checking the affine start", partial(_check, group), members)]
    scores, contents = [score for score, _ in checks], [content for _, content in checks]
    poses = Poses.of([member.subject.matrix for member in members], contents)

    contrasts = Counter(tuple(tissues.load().classes) for tissues in matched)
    poor = _POOR * np.median(scores)

    def is_stray(matrix: np.ndarray, index: int) -> bool:
        return poses.unusual(matrix, contents[index]) or bool(scores[index] < poor)

    strays = [is_stray(member.subject.matrix, n) for n, member in enumerate(members)]
    # Across contrasts even a plausible fit, with its tissues in the usual order, may be wrong.
    doubted = [n for n, stray in enumerate(strays) if n != central and (stray or len(contrasts) > 1)]
    task = partial(_best_pose, members[central].subject, group, poses, config)
    results = runner.map("Fitting doubtful poses again", task, [(members[n], contents[n]) for n in doubted])
    pulled = []
    for n, result in zip(doubted, results, strict=True):
        scores[n], matrix, tissues = result.load()
        subject = members[n].subject
        # A rarer contrast is expected to need a new fit, so it is no news.
        if strays[n] and not is_stray(matrix, n) and tuple(tissues.classes) == contrasts.most_common(1)[0][0]:
            pulled.append(subject.id)
        members[n] = Member(replace(subject, matrix=matrix), Held(Transform.affine(matrix)), Held(tissues))
    return members, replace(cohort, strays=tuple(n for n in cohort.strays if scores[n] < poor)), pulled


def _parts(matrix: np.ndarray, content: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the logarithm of the stretch, the rotation, and where the content's middle comes from."""
    left, values, right = np.linalg.svd(matrix[:3, :3])
    return (right.T * np.log(values)) @ right, left @ right, apply_matrix(np.linalg.inv(matrix), content.centre)


def _matched(anchor: Composition, member: Member) -> Tissues:
    return member.tissues.load().matched(member.subject, member.transform.load(), anchor.grid, anchor.mean())


def _check(group: Composition, member: Member) -> tuple[float, Moments]:
    content = Moments.of(subsampled(member.subject.image.load(), 30_000), member.subject.load_mask())
    return likeness(member.placed(group.grid), group.mean(without=member)), content


def _best_pose(
    central: Subject, group: Composition, poses: Poses, config: Config, item: tuple[Member, Moments]
) -> tuple[float, np.ndarray, Tissues]:
    """Choose among the fit at hand, the group's pose, and fits by mutual information from there and from scratch."""
    member, content = item
    subject, typical = member.subject, poses.typical(content)
    engine = linear_engine(config.updated({"metric": "mutual_information", "affine.optimiser": "local"}))
    pair = Pair(central.image.load(), subject.image.load(), None, central.load_mask(), subject.load_mask(), quick=True)
    starts = [Transform.affine(typical @ np.linalg.inv(central.matrix)), None]
    fits = [engine(replace(pair, start=start)).matrix @ central.matrix for start in starts]

    others, own = group.mean(without=member), member.tissues.load()
    choices: list[tuple[float, np.ndarray, Tissues]] = []
    for matrix in (subject.matrix, typical, *fits):
        transform = Transform.affine(matrix)
        tissues = own.matched(subject, transform, group.grid, others)
        worth = (_UNUSUAL_WORTH if poses.unusual(matrix, content) else 1) * (1 if choices else _CLEAR_GAIN)
        choices.append((worth * likeness(tissues.placed(subject, transform, group.grid), others), matrix, tissues))
    return max(choices, key=lambda choice: choice[0])
