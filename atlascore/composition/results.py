"""What method composition leaves behind: fraction maps, tissue volumes and its part of the report."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.composition.intensity import Mixture, distance
from atlascore.composition.model import Composition, Member, reconstruction
from atlascore.composition.tissues import Tissues
from atlascore.findings import Cell, Chart, Gallery, Picture, Section, Series, Table
from atlascore.geometry import Image
from atlascore.geometry.resampling import kept_by
from atlascore.geometry.views import section
from atlascore.tasks import Runner, Stored
from atlascore.templates.cohort import STAND_IN

_SHOWN = 4  # Subjects whose histogram and reconstruction are drawn. The table lists all.


@dataclass(frozen=True)
class _Summary:
    id: str
    tissues: Tissues
    volumes: np.ndarray
    distance: float


def results(
    members: list[Member], composition: Composition, changes: list[float], runner: Runner
) -> tuple[list[Section], dict[str, Stored[Image]]]:
    """Give the report's sections and the maps to save. Tissues are numbered by their usual order of brightness."""
    summaries = [summary.load() for summary in runner.map("Measuring tissues", _summary, members)]
    usual = Counter(tuple(summary.tissues.classes.tolist()) for summary in summaries).most_common(1)[0][0]
    order = np.argsort(usual).tolist()

    atlas = runner.map("Mapping the atlas's tissues", partial(_atlas_map, composition), order)
    maps = {f"tissues/tissue_{number}.nii.gz": stored for number, stored in enumerate(atlas, 1)}
    for number, tissue in enumerate(order, 1):
        own = runner.map(f"Mapping tissue {number}", partial(_subject_map, tissue), members)
        maps |= {f"subjects/{m.subject.id}/tissue_{number}.nii.gz": s for m, s in zip(members, own, strict=True)}

    maps |= _in_usual_contrast(members, summaries, usual, runner)

    shown = _shown(summaries)
    drawn = runner.map("Drawing reconstructions", partial(_pictures, composition), [members[n] for n in shown])
    fractions = [section(stored.load(), caption=f"Tissue {number}") for number, stored in enumerate(atlas, 1)]
    rounds = Series("", list(range(1, len(changes) + 1)), [100 * change for change in changes])
    sections = [
        Section(
            "Tissue composition",
            "Each picture is one tissue's mean fraction over the aligned subjects, from none (black) to pure (white). "
            "Tissues are numbered from dark to bright, as most subjects show them. Volumes are measured in each scan's "
            "own space; means and standard deviations are on the scan's range, scaled to run from 0 to 1.",
            [
                Gallery("The atlas's tissues", fractions),
                Chart("Convergence", "Round", "Tissue that changed (%)", [rounds]),
                _table(summaries, order, composition.grid.ndim),
            ],
        ),
        Section(
            "Intensity models and reconstructions",
            "A reconstruction is the other subjects' mean composition in this subject's intensities, and is what the "
            "subject is registered to. The two should look alike. Shown are a subject of each contrast, and others "
            "from the worst fit of a histogram to the best.",
            [
                *(_histogram(summaries[n], order) for n in shown),
                *(
                    Gallery(f"Reconstruction of {summaries[n].id}", pair.load())
                    for n, pair in zip(shown, drawn, strict=True)
                ),
            ],
        ),
    ]
    return sections, maps


def _own_fractions(member: Member) -> np.ndarray:
    image = member.subject.image.load()
    return member.tissues.load().fractions(image) * kept_by(member.subject.load_mask(), image.grid)


def _summary(member: Member) -> _Summary:
    tissues = member.tissues.load()
    volumes = _own_fractions(member).sum((1, 2, 3), dtype=float) * member.subject.image.load().grid.voxel_volume
    return _Summary(member.subject.id, tissues, volumes, distance(tissues.model, tissues.histogram))


def _subject_map(tissue: int, member: Member) -> Image:
    return Image(member.subject.image.load().grid, _own_fractions(member)[tissue].copy())


def _in_usual_contrast(
    members: list[Member], summaries: list[_Summary], usual: tuple[int, ...], runner: Runner
) -> dict[str, Stored[Image]]:
    """Draw each subject of another contrast from its own fractions, with the tissue means that most subjects have."""
    alike = [tuple(summary.tissues.classes) == usual for summary in summaries]
    means = np.median([summary.tissues.means for summary in itertools.compress(summaries, alike)], axis=0)
    others = [member for member, same in zip(members, alike, strict=True) if not same]
    drawn = runner.map("Drawing other contrasts in the usual one", partial(_redrawn, means), others)
    return {f"subjects/{m.subject.id}/{STAND_IN}": image for m, image in zip(others, drawn, strict=True)}


def _redrawn(means: np.ndarray, member: Member) -> Image:
    image = member.subject.image.load()
    return Image(image.grid, np.einsum("t,t...->...", means.astype(np.float32), member.tissues.load().fractions(image)))


def _atlas_map(composition: Composition, tissue: int) -> Image:
    mean = composition.mean()
    return Image(composition.grid, mean.fractions[tissue] * mean.covered)


def _shown(summaries: list[_Summary]) -> list[int]:
    ranked = sorted(range(len(summaries)), key=lambda n: -summaries[n].distance)
    of_each_contrast = {tuple(summaries[n].tissues.classes): n for n in ranked[::-1]}.values()
    spread = [ranked[round(place)] for place in np.linspace(0, len(ranked) - 1, _SHOWN)]
    return list(dict.fromkeys([*of_each_contrast, *spread]))[:_SHOWN]


def _pictures(composition: Composition, member: Member) -> list[Picture]:
    grid, subject, mean = composition.grid, member.subject, composition.mean(without=member)
    aligned, covered = subject.on(grid, member.transform.load())
    drawn = reconstruction(mean, member.tissues.load(), grid)
    pictures = [
        section(Image(grid, aligned.voxels * covered), caption="Aligned scan"),
        section(Image(grid, drawn.voxels * mean.covered), caption="Reconstruction"),
    ]
    return [replace(picture, pixels=np.clip(picture.pixels, 0, 1)) for picture in pictures]


def _histogram(summary: _Summary, order: list[int]) -> Chart:
    model, histogram = summary.tissues.model, summary.tissues.histogram
    middles = ((histogram.edges[1:] + histogram.edges[:-1]) / 2).tolist()
    classes = 100 * model.binned(histogram.edges)
    series = [
        Series("Scan", middles, (100 * histogram.shares).tolist(), "points"),
        Series("Model", middles, classes.sum(0).tolist()),
    ]
    if isinstance(model, Mixture):
        pure = classes[summary.tissues.classes[order]]
        series += [Series(f"Tissue {number}", middles, shares.tolist()) for number, shares in enumerate(pure, 1)]
        series.append(Series("Mixtures", middles, classes[len(order) :].sum(0).tolist()))
    return Chart(f"Histogram of {summary.id}", "Scaled intensity", "Voxels (%)", series)


def _table(summaries: list[_Summary], order: list[int], ndim: int) -> Table:
    measures = ["volume_mm3" if ndim == 3 else "area_mm2", "mean", "sd"]
    columns = [f"tissue_{number}_{measure}" for measure in measures for number in range(1, len(order) + 1)]
    rows: list[list[Cell]] = []
    for summary in summaries:
        model, classes = summary.tissues.model, summary.tissues.classes[order]
        values = [*summary.volumes[order], *model.means[classes], *model.spreads[classes], summary.distance]
        rows.append([summary.id, *(float(f"{value:.6g}") for value in values)])
    return Table("Tissues of each subject", ["subject", *columns, "bhattacharyya"], rows, "tissues.csv")
