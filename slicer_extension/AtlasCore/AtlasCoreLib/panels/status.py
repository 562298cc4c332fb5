"""The running or the last job: its words, its bar, its question and its log."""

import qt

from AtlasCoreLib.jobs import Jobs
from AtlasCoreLib.panels import widgets

_BAR_STEPS = 1000
_MOST_LINES = 6


class Status:
    """The log opens by itself for a long job, and closes again if that goes well."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._opened_for, self._by_itself = jobs, 0, False
        self._message, self._warnings, self._bar = widgets.label(), widgets.alarm(), qt.QProgressBar()
        self._cancel = widgets.button("Cancel", jobs.ask_to_cancel)
        self._log, self._toggle = widgets.text_box(8), qt.QPushButton("Log")
        self._log.hide()
        self._toggle.setCheckable(True)
        self._toggle.connect("toggled(bool)", lambda shown: self._log.setVisible(shown))
        self._now = widgets.with_buttons(widgets.column(self._message, self._bar), self._cancel, self._toggle)
        # It keeps its room, or what lies below would jump under the mouse at every click.
        self._message.setMinimumHeight(self._message.fontMetrics().lineSpacing())
        self._now.setMinimumHeight(3 * self._message.fontMetrics().lineSpacing() + 8)
        self._asked = widgets.label()
        self._asked.setStyleSheet("QLabel { font-weight: bold; }")
        self._yes, self._no = (widgets.button("", lambda yes=yes: jobs.answer(yes)) for yes in (True, False))
        self._question = widgets.column(self._asked, widgets.row(self._yes, self._no))
        self.widget = widgets.column(self._now, self._question, self._warnings, self._log)

    def refresh(self) -> None:
        """Show the job as it is now."""
        jobs = self._jobs
        self._now.setVisible(jobs.question is None or jobs.fraction is not None)
        self._message.setText(_shortened(jobs.message.splitlines()))
        self._message.setStyleSheet(f"QLabel {{ color: {widgets.ALARM}; }}" if jobs.ending == "failed" else "")
        widgets.say(self._warnings, _shortened(jobs.warnings))
        self._cancel.setVisible(jobs.busy and jobs.question is None)
        self._show_bar()
        self._show_log()
        self._question.setVisible(jobs.question is not None)
        if jobs.question:
            self._asked.setText(jobs.question.text)
            self._yes.setText(jobs.question.yes)
            self._no.setText(jobs.question.no)

    def _show_bar(self) -> None:
        jobs, left = self._jobs, self._jobs.seconds_left or 0
        self._bar.setVisible(jobs.busy)
        self._bar.setRange(0, 0 if jobs.busy and jobs.fraction is None else _BAR_STEPS)
        self._bar.setValue(round(_BAR_STEPS * (jobs.fraction or 0)))
        rest = f", {left / 60:.0f} min left" if left > 90 else f", {left:.0f} s left" if left >= 1 else ""
        self._bar.setFormat(f"%p% of the run{rest}")

    def _show_log(self) -> None:
        jobs, scroll = self._jobs, self._log.verticalScrollBar()
        if jobs.busy and jobs.long and self._opened_for != jobs.number:
            self._opened_for, self._by_itself = jobs.number, self._by_itself or not self._toggle.checked
            self._toggle.setChecked(True)
        elif jobs.ending == "done" and self._by_itself:
            self._by_itself = False
            self._toggle.setChecked(False)
        if (text := "\n".join(jobs.log)) != self._log.plainText:
            place = scroll.value if scroll.value < scroll.maximum else None
            self._log.setPlainText(text)
            if place is None:
                self._log.moveCursor(qt.QTextCursor.End)
            scroll.setValue(scroll.maximum if place is None else place)


def _shortened(lines: list[str]) -> str:
    return "\n".join([*lines[:_MOST_LINES], "… (the log has the rest)"] if len(lines) > _MOST_LINES + 1 else lines)
