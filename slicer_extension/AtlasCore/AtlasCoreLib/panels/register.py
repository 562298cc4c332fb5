"""The Register tab."""

from functools import partial

from AtlasCoreLib import desktop, scene
from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import registering

_HINTS = {"fixed": "Stays where it is.", "moving": "Is put under the new transform. Its voxels do not change."}


class RegisterPanel:
    """Two volumes in, a transform out."""

    title = "Register"

    def __init__(self, session: Session, controls: Controls) -> None:
        self._session = session
        self._volumes = {role: widgets.Choice(partial(session.state.set_node, role), _HINTS[role]) for role in _HINTS}
        self._opacity, self._name = widgets.slider(scene.set_opacity), widgets.label()
        self._report = widgets.button("Open the report", lambda: desktop.open_file(session.report("register")))
        self._result = widgets.column(
            widgets.form([("Transform", self._name), ("Opacity", self._opacity)]), self._report
        )
        volumes = [(f"{role.capitalize()} volume", choice.widget) for role, choice in self._volumes.items()]
        self.widget = widgets.column(
            widgets.form([*volumes, *controls.rows("preset", "engine", "metric")]),
            widgets.main_button("Register", lambda: session.jobs.start(registering.register(session))),
            self._result,
        )
        self.widget.layout().addStretch(1)

    def refresh(self) -> None:
        """Show the state."""
        state = self._session.state
        options = [("Choose a volume", None), *((volume.GetName(), volume) for volume in scene.scans())]
        for role, choice in self._volumes.items():
            choice.show(options, state.node_of(role))
        transform = state.node_of("transform")
        self._result.setVisible(transform is not None)
        self._name.setText(transform.GetName() if transform else "")
        self._report.setEnabled(self._session.report("register") is not None)
        widgets.set_quietly(self._opacity, "value", round(100 * scene.opacity()))
        self.widget.setEnabled(not self._session.jobs.busy)
