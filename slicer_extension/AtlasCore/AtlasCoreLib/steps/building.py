"""Building an atlas, adding a corrected result to it, and exporting it."""

import hashlib
from pathlib import Path
from typing import Any

from AtlasCoreLib import export, results, tasks
from AtlasCoreLib.jobs import Problem, Question, Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, cohort, reviewing


def build(session: Session) -> Steps:
    """Build an atlas of the cohort. One labelled scan becomes its own template."""
    rows = session.state["cohort"]
    if len(rows) < 2 and not (rows and rows[0]["labels"]):
        raise Problem("An atlas needs one scan with labels, or at least two scans. Add them to the table.")
    out = Path(session.state["out"].strip()).expanduser()
    if not out.is_absolute():
        raise Problem("Choose a new or an empty folder for the atlas, by its full path.")
    yield from cohort.check(session)
    subjects, names = yield from cohort.write_files(session)
    # The table says which labels count, and so none are to be looked for.
    settings = {"input.structures": "off"} | session.settings(tasks.BUILD)
    if len(subjects) > 1:
        words = [export.write_cohort(subjects, names, session.workspace)]
    else:
        (only,) = subjects
        if any(role.startswith(cohort.CHANNEL) for role in only):
            raise Problem("An atlas of one scan cannot have channels. Add another subject, or take them away.")
        words = [only["image"], "--labels", only["labels"], *(["--masks", only["mask"]] if only["mask"] else [])]
        own = {"input.label_names": export.write_names(names, session.workspace), "input.series": only["series"]}
        settings = {key: str(value) for key, value in own.items() if value} | settings
    yield session.command("Building the atlas", "build", *words, "--out", out, settings=settings)
    yield from atlases.choose(session, str(out))
    yield from reviewing.show_atlas(session)
    flagged = [subject["id"] for subject in atlases.description(session)["subjects"] if subject["flags"]]
    verdict = f" Look at {atlases.counted(len(flagged), 'doubtful subject')} there." if flagged else ""
    return f"The atlas is ready, and is chosen on the tabs Segment and Review an atlas.{verdict}"


def add_result(session: Session, segmentation: Any) -> Steps:
    """Make a segmentation as it is now, with its volume, one more subject of the chosen atlas."""
    atlas = yield from atlases.opened(session)
    if not atlas["subjects"]:
        raise Problem("This atlas is one template, and takes no subjects. Use the tab Build an atlas to make one.")
    yield "Preparing the scan"
    known = {str(label["value"]): label for label in atlas["structures"]}
    names, home = dict(known), session.workspace / "addition"
    image = export.in_world(results.volume_of(segmentation))
    files = {
        "image": export.write_volume(image, home / "image.nrrd"),
        "labels": export.write_volume(export.label_map(segmentation, image, names), home / "labels.nrrd"),
    }
    # A volume's name may be its patient's.
    name = f"scan-{hashlib.sha256(files['image'].read_bytes()).hexdigest()[:8]}"
    if any(subject["id"] == name for subject in atlas["subjects"]):
        raise Problem(f"This scan is in the atlas already, as {name}. A subject's labels cannot be replaced.")
    new = ", ".join(label["name"] for value, label in names.items() if value not in known)
    yield Question(
        f"A copy of the scan and of {segmentation.GetName()} will be stored in {atlas['folder']}, as the subject "
        f"{name}. Later scans are segmented by these outlines too, so add only what you have checked. This cannot "
        "be undone." + f" New to the atlas: {new}." * bool(new),
        "Add it",
    )
    for channel in atlas["channels"]:
        if further := results.channel_of(segmentation, channel):
            files[cohort.CHANNEL + channel] = export.write_volume(
                export.in_world(further), home / f"{channel} scan.nrrd"
            )
    table = export.write_cohort([{"id": name, **files}], names, home)
    yield session.command("Adding to the atlas", "add", table, "--atlas", atlas["folder"], settings={})
    grown = yield from atlases.opened(session)
    return f"The scan is in the atlas as {name}. {atlases.summary(grown)} The next scan will use it."


def export_atlas(session: Session, out: str) -> Steps:
    """Write a copy of the chosen atlas that holds no subject."""
    atlas = yield from atlases.opened(session)
    yield session.command("Exporting the atlas", "export", atlas["folder"], "--out", out, settings={})
    return f"{out} now holds the template and its labels, without any subject's scan or id."
