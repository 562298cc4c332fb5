"""Looking at an atlas. One volume lies over the template at a time, so a large cohort does not fill the memory."""

from pathlib import Path
from typing import Any

from AtlasCoreLib import scene
from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, segmenting


def show_atlas(session: Session) -> Steps:
    """Show the template with its most probable labels, in place of any earlier atlas."""
    atlas = yield from atlases.opened(session)
    for role in ("template", "atlas_labels", "overlay"):
        scene.remove(session.state.node_of(role))
    template = scene.load(scene.VOLUME, atlas["template"], "Atlas template")
    template.SetAttribute(scene.TEMPLATE_OF, atlas["folder"])
    session.state.set_node("template", template)
    session.state["overlay"] = ""
    scene.show(template)
    segmenting.hide_results(session)
    if atlas["structures"]:
        path = _fresh(session, "atlas.seg.nrrd")
        yield session.query("Loading the labels", "atlas_labels", folder=atlas["folder"], out=path)
        labels = scene.load(scene.SEGMENTATION, path, "Atlas labels")
        labels.GetDisplayNode().SetOpacity2DFill(0.0)
        session.state.set_node("atlas_labels", labels)


def show_subject(session: Session, name: str) -> Steps:
    """Lay a subject over the template, resampled by its saved transform."""
    atlas = yield from _shown_atlas(session)
    subject, path = next(s for s in atlas["subjects"] if s["id"] == name), _fresh(session)
    places = ["--transform", subject["transform"], "--like", atlas["template"], "--out", path]
    yield session.command(f"Aligning {name}", "apply", subject["image"], *places, settings={})
    _lay_over(session, f"subject {name}", scene.load(scene.VOLUME, path, f"{name} on the template"))
    return f"{name} lies over the template. {' '.join(subject['flags'])}"


def show_map(session: Session, choice: str, title: str) -> Steps:
    """Lay over the template: nothing, "variability", "probability" of the best label, or "label VALUE"."""
    atlas = yield from _shown_atlas(session)
    volume = None
    if choice == "variability":
        volume = scene.load(scene.VOLUME, atlas["variability"], title)
        scene.colour_as_map(volume, "Spread")
    elif choice:
        value, path = int(choice.split()[1]) if " " in choice else None, _fresh(session)
        yield session.query("Reading the probabilities", "probability", folder=atlas["folder"], value=value, out=path)
        volume = scene.load(scene.VOLUME, path, title)
        scene.colour_as_map(volume, "Probability", 1.0)
    _lay_over(session, choice, volume)
    if choice.startswith("label"):
        scene.jump_to_peak(volume)


def plot(session: Session) -> Steps:
    """Plot the subjects so that similar shapes lie close together."""
    chart = yield session.query("Placing the subjects", "embedding", folder=atlases.folder_of(session))
    scene.remove_plot(session.state.node_of("plot"))
    session.state.set_node("plot", scene.add_plot(chart))
    scene.show_plot(session.state.node_of("plot"))
    return "Similar shapes lie close together. Hover over a point for its subject."


def _shown_atlas(session: Session) -> Steps:
    atlas, template = (yield from atlases.opened(session)), session.state.node_of("template")
    if (
        template is not scene.volume_in_view()
        or not template
        or template.GetAttribute(scene.TEMPLATE_OF) != atlas["folder"]
    ):
        yield from show_atlas(session)
    return atlas


def _fresh(session: Session, name: str = "overlay.nii.gz") -> Path:
    (session.workspace / name).unlink(missing_ok=True)
    return session.workspace / name


def _lay_over(session: Session, choice: str, volume: Any) -> None:
    scene.remove(session.state.node_of("overlay"))
    session.state.set_node("overlay", volume)
    session.state["overlay"] = choice
    scene.show_over(session.state.node_of("template"), volume)
