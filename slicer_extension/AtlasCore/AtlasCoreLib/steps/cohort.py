"""The table of subjects: adding to it, checking it, and writing it for the command line.

A row holds `id`, `series`, `status` (None until checked), perhaps `person` and `session`, and for each of image,
labels, mask and any "channel:NAME" either None or an item: {"path": ...}, {"node": its role in the state} or
{"dicom": series UID, "text": ...}.
"""

import hashlib
import re
import uuid
from typing import Any

from AtlasCoreLib import desktop, export, scene, tasks
from AtlasCoreLib.jobs import Problem, Steps
from AtlasCoreLib.session import Session

Row = dict[str, Any]

ROLES = ("image", "labels", "mask")
CHANNEL = "channel:"
DICOM_LABELS = ("SEG", "RTSTRUCT")


def add_path(session: Session, path: str) -> Steps:
    """Add the subjects of a folder or a table."""
    found = yield session.query("Looking for scans", "find", settings=session.settings(tasks.BUILD), path=path)
    add_found(session, found)
    return (yield from check(session))


def add_volumes(session: Session, volumes: list[Any]) -> Steps:
    """Add volumes of the scene, each with the one segmentation or label map that was made on it, if there is one."""
    rows = []
    marks = scene.nodes(scene.SEGMENTATION, scene.LABEL_MAP)
    present = [session.state.node_of(row["image"]["node"]) for row in session.state["cohort"] if "node" in row["image"]]
    for volume in (volume for volume in volumes if volume not in present):
        own = [node for node in marks if _made_on(node) == volume.GetID()]
        labels = node_item(session, own[0]) if len(own) == 1 else None
        rows.append({"id": safe_id(volume.GetName()), "image": node_item(session, volume), "labels": labels})
    _add(session, rows)
    return (yield from check(session))


def add_series(session: Session, chosen: list[dict[str, str]]) -> Steps:
    """Add series of the DICOM database. Their ids say nothing of the patients.

    Each gets the structure set or SEG of its study, if there is just one. It counts only if it was drawn on the series.
    """
    drawn, rows = [series for series in desktop.dicom_series() if series["modality"] in DICOM_LABELS], []
    for series in chosen:
        own = [series_item(other) | {"found": True} for other in drawn if other["study"] == series["study"]]
        labels = own[0] if len(own) == 1 else None
        rows.append({"id": series_id(series["uid"]), "image": series_item(series), "labels": labels})
    _add(session, rows)
    return (yield from check(session))


def pair_folder(session: Session, role: str, folder: str) -> Steps:
    """Give every subject the labels, the mask or the channel in `folder` that is named like it."""
    rows = session.state["cohort"]
    images = {row["id"]: row["image"].get("path", row["id"]) for row in rows}
    arguments = {"settings": session.settings(tasks.BUILD), "folder": folder, "role": role, "images": images}
    found = yield session.query("Matching files to subjects", "pair", **arguments)
    for row in rows:
        if row["id"] in found["files"]:
            row |= {role: {"path": found["files"][row["id"]]}, "status": None}
    session.state["cohort"] = rows
    session.state["label_names"] |= found["names"]
    return (yield from check(session))


def change(session: Session, index: int, changes: Row) -> Steps:
    """Change one row, and check it again."""
    rows = session.state["cohort"]
    if "id" in changes:
        changes["id"] = _unused(changes["id"].strip(), rows[:index] + rows[index + 1 :])
    rows[index] |= changes | {"status": None}
    session.state["cohort"] = rows
    return (yield from check(session))


def remove(session: Session, indices: list[int]) -> None:
    """Take rows out of the table. Their files and nodes stay."""
    session.state["cohort"] = [row for index, row in enumerate(session.state["cohort"]) if index not in indices]
    if not session.state["cohort"]:
        session.state["label_names"] = {}


def check(session: Session, *, again: bool = False) -> Steps:
    """Read the subjects that are unchecked or had problems, or all of them `again`, and note what is wrong."""
    rows = {row["id"]: row for row in session.state["cohort"]}

    def note(event: dict[str, Any]) -> None:
        if event["kind"] == "subject":
            rows[event["id"]]["status"] = event["status"]
            session.state["cohort"] = list(rows.values())

    subjects, names = [], session.state["label_names"]
    for row in rows.values():
        if again or not row["status"] or row["status"]["problems"]:
            yield f"Preparing {row['id']}"
            try:
                subjects.append(_as_files(session, row, names))
            except Problem as problem:
                note({"kind": "subject", "id": row["id"], "status": {"problems": [str(problem)], "notes": []}})
    if subjects:
        yield session.query("Checking the scans", "check", note, session.settings(tasks.BUILD), subjects=subjects)
    bad = [(name, own[0]) for name, own in zip(rows, problems_of(list(rows.values())), strict=True) if own]
    if bad:
        raise Problem(f"{len(bad)} of {len(rows)} subjects cannot be used. {': '.join(bad[0])}")
    return f"{len(rows)} subject{'s are' if len(rows) != 1 else ' is'} ready."


def problems_of(rows: list[Row]) -> list[list[str]]:
    """Give each row's own problems, and that of being 2D among 3D scans or the reverse."""
    dimensions = [len((row["status"] or {}).get("size", [])) for row in rows]
    usual = max((3, 2), key=dimensions.count)
    return [
        (row["status"] or {}).get("problems", [])
        + [f"It is {own}D, but other scans are {usual}D."] * (own == 5 - usual)
        for row, own in zip(rows, dimensions, strict=True)
    ]


def write_files(session: Session) -> Steps:
    """Write what the cohort has of the scene, as it is now. Returns each subject's files, and the labels' names."""
    subjects, names = [], session.state["label_names"]
    for row in session.state["cohort"]:
        yield f"Preparing {row['id']}"
        try:
            subjects.append(_as_files(session, row, names))
        except Problem as problem:
            raise Problem(f"{row['id']}: {problem}") from None
    return subjects, names


def roles_of(row: Row) -> list[str]:
    """List the columns in which a subject may have a scan or labels."""
    return [*ROLES, *(role for role in row if role.startswith(CHANNEL) and row[role])]


def channel_role(session: Session, name: str) -> str | None:
    """Give a channel's column, spelt as other subjects have it, or None if a channel cannot have that name."""
    known = {role.casefold(): role for row in session.state["cohort"] for role in roles_of(row)}
    role = f"{CHANNEL}{name.strip()}"
    return known.get(role.casefold(), role) if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+-]{0,39}", name.strip()) else None


def node_item(session: Session, node: Any) -> dict[str, str]:
    """Refer to a node in a way that survives saving the scene."""
    role = f"cohort{uuid.uuid4().hex[:8]}"
    session.state.set_node(role, node)
    return {"node": role}


def series_item(series: dict[str, str]) -> dict[str, str]:
    """Refer to a series of the DICOM database."""
    return {"dicom": series["uid"], "text": f"{series['modality']} series {series['number']} {series['description']}"}


def series_id(uid: str) -> str:
    """Name a series as the command line names a scan whose folder gives its patient away."""
    return f"scan-{hashlib.sha256(uid.encode()).hexdigest()[:8]}"


def safe_id(name: str) -> str:
    """Make a node's name fit to name a file."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:60] or "scan"


def add_found(session: Session, found: dict[str, Any]) -> None:
    """Add the subjects that the query `find` gave."""
    _add(
        session,
        [row | {role: row[role] and {"path": row[role]} for role in roles_of(row)} for row in found["subjects"]],
    )
    session.state["label_names"] |= found["names"]


def _add(session: Session, more: list[Row]) -> None:
    rows = session.state["cohort"]
    earlier = [(row["image"], row["series"]) for row in rows]
    for row in more:
        if (row["image"], row.get("series")) not in earlier:
            rows.append(
                {"labels": None, "mask": None, "series": None, "status": None} | row | {"id": _unused(row["id"], rows)}
            )
    session.state["cohort"] = rows


def _unused(name: str, rows: list[Row]) -> str:
    taken = {row["id"].casefold() for row in rows}
    return next(n for n in (name, *(f"{name}_{k}" for k in range(2, len(rows) + 3))) if n.casefold() not in taken)


def _made_on(node: Any) -> str | None:
    if node.IsA(scene.SEGMENTATION):
        return node.GetNodeReferenceID(node.GetReferenceImageGeometryReferenceRole())
    return node.GetAttribute("AssociatedNodeID")


def _as_files(session: Session, row: Row, names: export.Names) -> dict[str, Any]:
    home = session.workspace / "cohort" / hashlib.sha256(row["id"].encode()).hexdigest()[:12]
    files, image = {}, None
    for role in roles_of(row):
        item, place = row[role], home / safe_id(role)
        if item is None or "path" in item:
            files[role] = item and item["path"]
        elif "dicom" in item:
            folder = export.gather_series(item["dicom"], place / "series")
            inside = list(folder.iterdir())
            files[role] = folder if role not in ("labels", "mask") or len(inside) > 1 else inside[0]
            if item.get("found"):  # In the scan's own folder, labels of another scan are passed over with a note.
                files[role] = files["image"]
                for file in inside:
                    file.replace(files["image"] / f"labels{file.name}")
        elif (node := session.state.node_of(item["node"])) is None:
            raise Problem(f"The node of its {role} is no longer in the scene. Choose another, or remove the subject.")
        else:
            if role == "image":
                volume = image = export.in_world(node)
            elif role.startswith(CHANNEL):
                volume = export.in_world(node)
            else:
                volume = export.label_map(node, image, names) if role == "labels" else export.mask(node, image)
            files[role] = export.write_volume(volume, place / f"{safe_id(node.GetName())}.nrrd")
    return {"id": row["id"], **files, **{key: row.get(key) for key in ("series", "person", "session")}}
