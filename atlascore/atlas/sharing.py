"""What of an atlas may be shared: its averages, as far as they are averages."""

import numpy as np

from atlascore.atlas.channel_files import StoredChannel
from atlascore.atlas.norms import Norms, volume_norms
from atlascore.atlas.stored import Atlas, people_of
from atlascore.atlas.template_only import TemplateOnly
from atlascore.errors import InputError
from atlascore.geometry import Image, LabelMap
from atlascore.io.images.volumes import read_image
from atlascore.templates.probabilities import Votes
from atlascore.wording import counted

_FEW = 5


def shareable(atlas: Atlas) -> TemplateOnly:
    """Gather the averages. Where one scan alone reaches, the template is that scan, so there it is left blank."""
    template, coverage, window = read_image(atlas.file("template.nii.gz")), atlas.coverage(), atlas.manifest.window
    grid, shared = template.grid, coverage.voxels > 1
    if not shared.any():
        raise InputError(
            f"No two people's scans in {atlas.folder} overlap, so its template shows them as they are. Check it."
        )
    votes = atlas.votes(grid) if atlas.labelled else Votes.none(grid)
    kept = shared.reshape(-1)[votes.voxel]
    averaged, config = atlas.averaged, atlas.config()
    comparable = config.metric == atlas.manifest.settings.get("metric", config.metric)
    labelled = len(people_of(atlas.labelled))
    norms = Norms(
        size=grid.placement()[0],
        averaged=averaged,
        labelled=labelled or 1,
        fits=np.percentile(atlas.fits, [10, 50]).round(2).tolist() if comparable else None,
        volumes=volume_norms(atlas.volumes),
    )
    labels = f", and the label probabilities come from {counted(labelled, 'subject')}" * bool(labelled)
    channels = _shareable_channels(atlas)
    weights = [f"{name}={weight:g}" for name in channels if (weight := config.channels.weight(name)) != 1]
    return TemplateOnly(
        Image(grid, np.where(shared, template.voxels, window.low)),
        window,
        LabelMap(grid, (coverage.voxels * shared).astype(np.uint32)),
        Votes(grid, votes.voxel[kept], votes.label[kept], votes.count[kept], votes.voters * shared),
        atlas.label_names,
        norms,
        config.updated({"channels.weights": weights}),
        f"An exported atlas, without its subjects. The template is the mean of {averaged} subjects{labels}.",
        channels,
        atlas.manifest.guided,
    )


def _shareable_channels(atlas: Atlas) -> dict[str, StoredChannel]:
    channels = {}
    for name, window in atlas.manifest.channels.items():
        own = StoredChannel.read(atlas.file, "template", name, window)
        if (shared := own.coverage > 1).any():
            image = Image(own.image.grid, np.where(shared, own.image.voxels, window.low))
            channels[name] = StoredChannel(image, own.coverage * shared, window)
    return channels


def cautions(atlas: Atlas) -> list[str]:
    """Say in what ways the averages may still show a person."""
    said, averaged = [], atlas.averaged
    if averaged < _FEW:
        said.append(f"The template is the mean of only {counted(averaged, 'subject')}, who may show in it.")
    for name in atlas.manifest.channels:
        most = int(read_image(atlas.file(f"coverage_{name}.nii.gz")).voxels.max())
        if most < 2:
            said.append(f"Channel {name} is left out, since its template would show one person.")
        elif most < min(_FEW, averaged):
            said.append(f"The template of channel {name} is the mean of only {most} scans, so each may show in it.")
    if 0 < (labelled := len(people_of(atlas.labelled))) < _FEW:
        said.append(f"The labels and volumes come from only {counted(labelled, 'subject')}.")
    if atlas.config().method == "target":
        said.append("With method target, the template has the shape of one subject. Method mean avoids that.")
    return said
