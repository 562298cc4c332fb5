"""How well the aligned labels of a group agree: Jaccard and entropy (Jia et al. 2010), Tanimoto (Petrović et al. 2007).

Votes are two arrays of shape (ranks, voxels). `counts[r, v]` subjects give voxel v the label `labels[r, v]`. The
background, 0, is a label like any other, and unused ranks count 0.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from atlascore.evaluation.overlap import Overlap, overlaps
from atlascore.findings import Cell, Section, Table
from atlascore.geometry import LabelMap

_VOXELS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Tanimoto:
    """The generalised overlap of all pairs of subjects: their summed intersections over their summed unions."""

    plain: float
    weighted: float
    """With each label weighted by the inverse of its mean volume, so that small structures count as much as large."""
    by_label: dict[int, float]


@dataclass(frozen=True)
class Agreement:
    """Every measure of a group's agreement. A measure without meaning, as for a group without labels, is NaN."""

    jaccard_by_label: dict[int, float]
    """Against the most probable labels, averaged over subjects."""
    entropy: float
    tanimoto: Tanimoto

    @property
    def jaccard(self) -> float:
        """The mean over labels."""
        return _mean(list(self.jaccard_by_label.values()))

    @classmethod
    def of(cls, compared: Iterable[Mapping[int, Overlap]], labels: np.ndarray, counts: np.ndarray) -> "Agreement":
        """Sum up the votes and, per subject, `overlaps(aligned labels, most probable labels)`."""
        by_label: dict[int, list[float]] = defaultdict(list)
        subjects = 0
        for subject in compared:
            subjects += 1
            for label, overlap in subject.items():
                by_label[label].append(overlap.jaccard)
        jaccards = {label: _mean(by_label[label]) for label in sorted(by_label)}
        return cls(jaccards, entropy(labels, counts, subjects), tanimoto(labels, counts, subjects))

    def figures(self) -> dict[str, float | None]:
        """Give the four measures of the whole group by name, with None for NaN."""
        return {
            "aligned_jaccard": _cell(self.jaccard),
            "entropy_bits": _cell(self.entropy),
            "tanimoto": _cell(self.tanimoto.plain),
            "tanimoto_inverse_volume": _cell(self.tanimoto.weighted),
        }

    def section(self, names: Mapping[int, str], file: str | None = None, *, guided: bool = False) -> Section:
        """Describe the agreement for a report. `file` is where the table of structures is to be saved."""
        whole: list[list[Cell]] = [
            ["Jaccard overlap with the most probable labels", _cell(self.jaccard)],
            ["Entropy (bits)", _cell(self.entropy)],
            ["Tanimoto overlap", _cell(self.tanimoto.plain)],
            ["Tanimoto overlap, weighted by inverse volume", _cell(self.tanimoto.weighted)],
        ]
        each: list[list[Cell]] = [
            [label, names.get(label, ""), _cell(jaccard), _cell(self.tanimoto.by_label.get(label, math.nan))]
            for label, jaccard in self.jaccard_by_label.items()
        ]
        meaning = (
            "These labels guided the alignment, so their agreement is no test of it, and no measure of accuracy."
            if guided
            else "These labels took no part in the alignment, so their agreement on the template tests it."
        )
        return Section(
            "Agreement of the aligned labels",
            f"{meaning} Overlaps run from 0 "
            "to 1 and higher is better; Tanimoto compares all pairs of subjects. Entropy is averaged over the voxels "
            "that any subject labels, and is 0 when all agree.",
            [
                Table("All structures", ["measure", "value"], whole),
                Table("Each structure", ["label", "name", "jaccard", "tanimoto"], each, file),
            ],
        )


def agreement(
    aligned: Iterable[LabelMap], most_probable: LabelMap, labels: np.ndarray, counts: np.ndarray
) -> Agreement:
    """Measure a group from its votes and its aligned label maps, of which only one is held at a time."""
    return Agreement.of((overlaps(subject, most_probable) for subject in aligned), labels, counts)


def entropy(labels: np.ndarray, counts: np.ndarray, subjects: int) -> float:
    """Give the entropy of the votes in bits, averaged over the voxels that any subject labels."""
    shares = np.arange(1, subjects + 1) / max(subjects, 1)
    terms = np.r_[0, -shares * np.log2(shares)]
    total, voxels = 0.0, 0
    for some_labels, some_counts in _pieces(labels, counts):
        total += terms[some_counts].sum()
        voxels += int(np.count_nonzero(((some_labels > 0) & (some_counts > 0)).any(0)))
    return float(total / voxels) if voxels else math.nan


def tanimoto(labels: np.ndarray, counts: np.ndarray, subjects: int) -> Tanimoto:
    """Give the overlap of all pairs of subjects without visiting a pair: c votes for a label are c(c-1)/2 pairs."""
    voted, shared = Counter[int](), Counter[int]()
    for some_labels, some_counts in _pieces(labels, counts):
        used = (some_labels > 0) & (some_counts > 0)
        values, which = np.unique(some_labels[used], return_inverse=True)
        votes = some_counts[used]
        for sums, amounts in ((voted, votes), (shared, votes * (votes - 1) // 2)):
            sums.update(dict(zip(values.tolist(), np.bincount(which, amounts).astype(int).tolist(), strict=True)))
    sizes = dict(sorted(voted.items()))
    if subjects < 2 or not sizes:
        return Tanimoto(math.nan, math.nan, {})
    volume = np.array(list(sizes.values()), np.float64)
    intersection = np.array([shared[label] for label in sizes], np.float64)
    union = (subjects - 1) * volume - intersection
    return Tanimoto(
        float(intersection.sum() / union.sum()),
        float((intersection / volume).sum() / (union / volume).sum()),
        dict(zip(sizes, (intersection / union).tolist(), strict=True)),
    )


def _pieces(labels: np.ndarray, counts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    labels, counts = labels.reshape(len(labels), -1), counts.reshape(len(counts), -1)
    for first in range(0, labels.shape[1], _VOXELS_AT_ONCE):
        piece = np.s_[:, first : first + _VOXELS_AT_ONCE]
        yield labels[piece], counts[piece].astype(np.int64)


def _mean(values: list[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _cell(value: float) -> float | None:
    return None if math.isnan(value) else value
