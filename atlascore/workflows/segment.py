"""`segment`: label new scans with an atlas."""

import os
from pathlib import Path

from atlascore.atlas.channels import remarks_on_use
from atlascore.atlas.correction import NAME
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.intake import inputs_of
from atlascore.io.cohorts.finding import find_scans
from atlascore.io.files import PathLike
from atlascore.io.in_memory import ChannelsLike, ImagesLike, taking_images
from atlascore.io.labels.surfaces import require_vtk
from atlascore.runner.run import open_run
from atlascore.segmentation.deciding import correction_for
from atlascore.segmentation.library import segmenting_config, wanted_labels
from atlascore.segmentation.steps import segment_scans
from atlascore.segmentation.summary import Segmented, read_status
from atlascore.tasks import OnProgress


@taking_images
def segment(
    scans: ImagesLike,
    atlas: PathLike,
    out: PathLike,
    *,
    channels: ChannelsLike | None = None,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Segmented:
    """Label scans with the atlas in the folder `atlas`, and write the results into the folder `out`, or resume that.

    Each of `scans` is an image file, a DICOM folder, or a cohort. A bad scan does not stop the others: the result names
    it. Raises `InputError` if the atlas or the settings are unfit, or if no scan at all can be read.
    `channels` gives, by the names of the atlas's channels, a folder of further scans or, for one scan, a file.
    """
    source, folder, notes = Atlas.open(atlas), Path(out), list[str]()
    config = segmenting_config(source, config)
    wanted_labels(source, config)
    if config.segment.surfaces:
        require_vtk()
    correction = correction_for(source, config)
    paths, known = [scans] if isinstance(scans, str | os.PathLike) else scans, source.manifest.channels
    sources = find_scans(paths, config.input, notes.append, channels=channels, atlas_channels=known)
    notes += remarks_on_use(sources, config, known)
    inputs = inputs_of(sources) | {"(the atlas)": [source.file("atlas.json"), *[source.file(NAME)] * bool(correction)]}
    with open_run(out, "segment", inputs, config, progress) as run:
        if not run.finished:
            for note in notes:
                run.note(note)
            segment_scans(sources, source, correction, folder.absolute(), run, config)
    return read_status(folder)
