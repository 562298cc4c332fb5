"""Segmenting one scan, and taking the result back to the DICOM database."""

import tempfile
from pathlib import Path
from typing import Any

from AtlasCoreLib import desktop, export, results, scene, tasks
from AtlasCoreLib.jobs import Problem, Question, Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, cohort

_SERIES = "AtlasCore.Series"


def choose_scan(session: Session, volume: Any, *, by_hand: bool = False) -> None:
    """Choose a volume and show it. Output and channels follow its latest result, never another scan's."""
    state = session.state
    state["series"], state["scan_by_hand"] = None, by_hand
    state.set_node("scan", volume)
    state.set_node("segmentation", latest := next(reversed(results.made_on(volume)), None))
    for name in state["channels"]:
        state.set_node(f"channel{name}", latest and results.channel_of(latest, name))
    if volume is not None and volume is not scene.volume_in_view():
        scene.show(volume)
    state.set_node("in_view", scene.volume_in_view())


def choose_series(session: Session, series: dict[str, str]) -> None:
    """Choose a series of the DICOM database in place of a volume."""
    choose_scan(session, None, by_hand=True)
    session.state["series"] = cohort.series_item(series)


def choose_channel(session: Session, name: str, volume: Any) -> None:
    """Choose the volume, or None, that is the scan's further channel of a name."""
    session.state["channels"] = sorted({*session.state["channels"], name})
    session.state.set_node(f"channel{name}", volume)
    session.state["scan_by_hand"] = True  # Looking at the channel must not make it the scan.


def follow_view(session: Session) -> None:
    """Choose a volume that has come into view, unless a scan was chosen by hand and is not segmented yet."""
    state, shown = session.state, scene.volume_in_view()
    chosen = state["series"] or state.node_of("scan")
    if shown is None or shown.GetAttribute(scene.TEMPLATE_OF) or (chosen and state["scan_by_hand"]):
        return
    if shown is not state.node_of("scan") and (not chosen or shown is not state.node_of("in_view")):
        choose_scan(session, shown)


def segment(session: Session) -> Steps:
    """Segment the chosen scan into the chosen output."""
    state = session.state
    series, volume, node = state["series"], state.node_of("scan"), state.node_of("segmentation")
    if not series and volume is None:
        raise Problem("Choose a volume or a DICOM series to segment.")
    atlas = yield from atlases.opened(session)
    folder, settings = Path(atlas["folder"]), session.settings(tasks.SEGMENT) | _structures(session, atlas)
    if node and results.holds_own_work(node):
        yield Question(
            f"{node.GetName()} holds outlines that were drawn or corrected. They will be lost.", "Replace it"
        )
    agreed = node and results.digest(node)

    yield "Preparing the scan"
    if series:
        name = cohort.series_id(series["dicom"])
        scan = export.gather_series(series["dicom"], session.workspace / "scan" / name)
    else:
        name, placed = volume.GetName(), export.in_world(volume)
        scan = export.write_volume(placed, session.workspace / "scan" / f"{cohort.safe_id(name)}.nrrd")
    channels = {channel: state.node_of(f"channel{channel}") for channel in atlas["channels"]}
    files = {
        channel: export.write_volume(export.in_world(further), session.workspace / "channels" / f"{channel}.nrrd")
        for channel, further in channels.items()
        if further
    }
    out, warning = session.results_folder([scan, folder / "atlas.json", *files.values()], settings), ""
    flags = [word for channel, path in files.items() for word in ("--channel", f"{channel}={path}")]
    try:
        yield session.command("Segmenting", "segment", scan, "--atlas", folder, "--out", out, *flags, settings=settings)
    except Problem as problem:
        # A scan that fits badly still has a result, which shows the user what went wrong.
        if not (problem.result and any(out.glob("*/labels.seg.nrrd"))):
            raise
        warning = str(problem)
    if series:
        path = session.workspace / "scan.nii.gz"
        yield session.query("Loading the scan", "convert", settings=settings, scan=scan, out=path)
        placed = volume = scene.load(scene.VOLUME, path, name)
        volume.SetAttribute(_SERIES, series["dicom"])

    yield "Loading the segmentation"
    if not scene.holds(volume):
        raise Problem(f"{name} was removed from the scene during the run.")
    if not scene.holds(node) or results.digest(node) != agreed:  # It may have been edited during the run.
        node = scene.add(scene.SEGMENTATION, f"{name} segmentation")
    results.set_channels(node, channels)
    choose_scan(session, volume)
    show_alone(session, node)
    for channel in channels:
        state.set_node(f"channel{channel}", results.channel_of(node, channel))
    yield from results.load(out, node, volume, placed, warning)
    if warning:
        raise Problem("The result is shown, but it is doubtful.")
    return f"{name} is segmented. Look at the outlines before you use them."


def show_alone(session: Session, node: Any) -> None:
    """Make a segmentation the output, or None for a new one, and hide the module's others."""
    session.state.set_node("segmentation", node)
    if node is not None:
        hide_results(session)
        node.CreateDefaultDisplayNodes()
        node.SetDisplayVisibility(True)


def show_result(session: Session, node: Any) -> None:
    """Bring a result and its volume back into view."""
    show_alone(session, node)
    if (volume := results.source_of(node)) and volume is not scene.volume_in_view():
        scene.show(volume)
        session.state.set_node("in_view", volume)


def hide_results(session: Session) -> None:
    """Hide every result with its boxes, and the atlas's labels."""
    for node in scene.nodes(scene.SEGMENTATION):
        if results.record_of(node) or node is session.state.node_of("atlas_labels"):
            node.SetDisplayVisibility(False)
            results.point_at(node, [])


def series_of(volume: Any) -> str:
    """Give the UID of the series in the DICOM database that a volume was loaded from, or nothing."""
    instances = (volume.GetAttribute("DICOM.instanceUIDs") or "").split()
    return volume.GetAttribute(_SERIES) or (desktop.series_of_instance(instances[0]) if instances else "")


def save_to_database(session: Session, node: Any, kind: str) -> Steps:
    """Add a segmentation as it is now to its patient's study, as a "seg" or an "rtstruct"."""
    volume = results.volume_of(node)
    if not (uid := series_of(volume)):
        raise Problem(f"{volume.GetName()} does not come from the DICOM database, so there is no study to add to.")
    yield "Preparing the segmentation"
    home, names = Path(tempfile.mkdtemp(dir=session.workspace)), export.Names()
    # A parent transform may be a registration, or Slicer's own correction of a tilted series.
    parent, placements = volume.GetParentTransformNode(), []
    for frame in [parent, None] if parent else [None]:
        image, place = export.in_frame(volume, frame), home / str(len(placements))
        pair = {"image": image, "labels": export.label_map(node, image, names, frame)}
        placements.append({role: export.write_volume(part, place / f"{role}.nrrd") for role, part in pair.items()})
    arguments = {"series": export.gather_series(uid, home / "series"), "placements": placements, "kind": kind}
    arguments |= {"names": export.write_names(names, home), "out": home / "result.dcm"}
    written = yield session.query("Writing DICOM", "to_dicom", settings=session.settings(tasks.SEGMENT), **arguments)
    desktop.add_to_database([home / "result.dcm"])
    if not desktop.dicom_files(written["series"]):
        raise Problem("Slicer's DICOM database did not take the file. Its error log has the details.")
    return f"{node.GetName()} is in the DICOM database, as series {written['number']} of the scan's study."


def _structures(session: Session, atlas: dict[str, Any]) -> dict[str, Any]:
    known, left_out = atlas["structures"], session.state["left_out"]
    if not known:
        raise Problem("This atlas has no labels. Build one from scans with labels.")
    wanted = [label["value"] for label in known if label["value"] not in left_out]
    if not wanted:
        raise Problem("Tick at least one structure.")
    return {"segment.structures": wanted} if len(wanted) < len(known) else {}
