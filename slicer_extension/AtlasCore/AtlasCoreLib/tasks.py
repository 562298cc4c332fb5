"""Which settings belong to which task, and what their choices are for, in plain words.

A setting that is not named here still gets a control: in every task if it is general, and else where an atlas is built.
"""

from typing import Any

from AtlasCoreLib.schema import Setting

BUILD, SEGMENT, REGISTER = "settings", "segment_settings", "register_settings"
"""A task is known by the key of its settings in the state."""

QUALITIES = {
    "fast": ("Fast", "For a first look. It takes fewer steps, and is a little less accurate."),
    "default": ("Standard", "The right choice for most scans."),
    "best": ("Best", "It takes more steps and more time, for a small gain."),
}
"""Title and purpose, by preset."""

TITLES = {"engine": "Alignment", "fusion": "Label merging", "metric": "Comparison", "jobs": "Workers"}

CHOICES = {
    "method": {
        "mean": ("Average", "For scans of one contrast and broadly one shape."),
        "target": ("Most typical subject", "Gives the atlas the anatomy of one real subject."),
        "tree": ("Chain of similar scans", "The baseline that ABSORB is compared with."),
        "absorb": ("Groups of similar scans", "For scans that differ so much that their average is a blur."),
        "composition": ("Tissue classes", "For mixed contrasts, or to get tissue fractions."),
    },
    "engine": {
        "diffeo": ("Deformable", "Bends one scan to match the other. The most accurate for different people."),
        "rigid": ("Move and turn", "Changes no size or shape. For two scans of one person."),
        "affine": ("Move, turn and stretch", "Matches position and overall size, and bends nothing."),
        "midsagittal": ("By the midline", "Aligns heads by their plane of symmetry, and bends nothing."),
        "tps": ("Overall shape", "Bends gently, and leaves details alone."),
        "demons": ("Classic deformable", "To compare with published work. It needs one contrast."),
        "facet": ("By edges", "For scans whose edges agree but whose grey values do not, or thick slices."),
        "mesh": ("Elastic mesh", "Bends piece by piece, with an exact inverse. It needs one contrast."),
    },
    "fusion": {
        "joint": ("By local likeness", "Trusts the atlas's subjects where they look like the scan. The most accurate."),
        "vote": ("Majority", "For scans whose grey values mislead, as with artefacts or lesions."),
        "weighted": ("Weighted majority", "A simpler use of local likeness, to compare with published work."),
        "staple": ("By reliability", "Judges each subject by its labels alone, to compare with published work."),
        "single": ("Template only", "Takes the template's labels over. For a quick look."),
    },
    "metric": {
        "correlation": ("Same contrast", "For scans in which the same tissues are bright."),
        "mutual_information": ("Different contrasts", "For scans such as a T1 and a T2, or an MR and a CT."),
    },
}
"""Title and purpose, by setting and value."""

FROM_ATLAS = ("metric", "bias_correction")
"""In segmenting, these are the atlas's own until they are set."""

# The next two are by a setting's name, or else by its section's.
_TASKS = {
    "method": [BUILD],
    "fusion": [SEGMENT],
    "segment": [SEGMENT],
    "segment.correction": [BUILD, SEGMENT],
    "input.series": [BUILD, SEGMENT],
    "input.flat_scans": [BUILD, SEGMENT],
    "segment.structures": [],  # The list of structures sets it.
    "segment.rtstruct": [],  # The button for the DICOM database does this.
    "channels": [BUILD, SEGMENT],
    "align_by_labels": [BUILD],
    "evaluate": [],
    "apply": [],
}
_OWNERS = {
    "affine": None,  # Every engine starts with it.
    "absorb": ("method", ["absorb", "tree"]),
    "selection": ("method", ["target"]),
    "selection.smoothing": ("method", ["target", "absorb", "tree"]),
    "segment.patch_radius": ("fusion", ["joint", "weighted"]),
    "segment.search_radius": ("fusion", ["joint", "weighted"]),
}


class Task:
    """The settings of one task, by dotted name."""

    def __init__(self, key: str, settings: list[Setting]) -> None:
        self._all = {setting.key: setting for setting in settings}
        self.settings = {setting.key: setting for setting in settings if key in self._tasks_of(setting)}

    def owner(self, setting: Setting) -> tuple[str, list[str]] | None:
        """Give the setting that chooses whether this one counts, and its values for which it does."""
        mains = (name for name in ("method", "engine") if setting.section in self._all[name].choices)
        namesake = next(((name, [setting.section]) for name in mains), None)
        return _OWNERS.get(setting.key, _OWNERS.get(setting.section, namesake))

    def counts(self, setting: Setting, values: dict[str, Any]) -> bool:
        """Tell whether a setting has any effect with the method, engine and fusion that are chosen."""
        owner = self.owner(setting)
        return owner is None or values.get(owner[0], self._all[owner[0]].default) in owner[1]

    def in_effect(self, values: dict[str, Any]) -> dict[str, Any]:
        """Leave out what has no control in sight, so that it can neither fail a run nor change it."""
        return {
            key: value for key, value in values.items() if key in self.settings and self.counts(self._all[key], values)
        }

    def _tasks_of(self, setting: Setting) -> list[str]:
        general = not setting.section or setting.section in self._all["engine"].choices
        return _TASKS.get(setting.key, _TASKS.get(setting.section, [BUILD, SEGMENT, REGISTER] if general else [BUILD]))
