"""Small builders of stock Qt widgets, in the forms that PythonQt accepts on both Qt 5 and Qt 6."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import qt

ALARM = "#d9480f"
"""Readable on both of Slicer's themes."""


def tip(text: str) -> str:
    """Give plain text as a tooltip that wraps."""
    return f"<p>{html.escape(text).replace(chr(10), '<br>')}</p>" if text else ""


def label(text: str = "") -> Any:
    """Make a label that wraps, and never takes an id for markup."""
    widget = qt.QLabel()
    widget.setTextFormat(qt.Qt.PlainText)
    widget.setWordWrap(True)
    widget.setTextInteractionFlags(qt.Qt.TextSelectableByMouse)
    widget.setText(text)
    # A long path must not widen Slicer's module area.
    widget.setMinimumWidth(1)
    return widget


def note(text: str = "") -> Any:
    """Make a label that explains its neighbour."""
    widget = label(text)
    widget.setStyleSheet("QLabel { font-style: italic; }")
    return widget


def alarm() -> Any:
    """Make a label for what is wrong."""
    widget = label()
    widget.setStyleSheet(f"QLabel {{ color: {ALARM}; }}")
    return widget


def say(widget: Any, text: str) -> None:
    """Set a label's text, and hide it if there is none."""
    widget.setText(text)
    widget.setVisible(bool(text))


def text_box(lines: int) -> Any:
    """Make a box for text that can be read and copied."""
    widget = qt.QPlainTextEdit()
    widget.setReadOnly(True)
    widget.setFixedHeight(lines * widget.fontMetrics().lineSpacing() + 12)
    return widget


def check_box(text: str, on_toggle: Callable[[bool], None], hint: str = "") -> Any:
    """Make a check box."""
    widget = qt.QCheckBox(text)
    widget.setToolTip(tip(hint))
    widget.connect("toggled(bool)", lambda checked: on_toggle(checked))
    return widget


def button(text: str, action: Callable[[], None], hint: str = "") -> Any:
    """Make a push button."""
    widget = qt.QPushButton(text)
    widget.setToolTip(tip(hint))
    widget.connect("clicked()", lambda: action())
    return widget


def main_button(text: str, action: Callable[[], None]) -> Any:
    """Make the button that starts a tab's work."""
    widget = button(text, action)
    widget.setStyleSheet("QPushButton { font-weight: bold; padding: 7px; }")
    return widget


def menu_button(text: str, actions: dict[str, Callable[[], None]]) -> Any:
    """Make a button that opens a menu."""
    widget = qt.QPushButton(text)
    menu = qt.QMenu(widget)
    for title, action in actions.items():
        menu.addAction(title).connect("triggered()", without_arguments(action))
    widget.setMenu(menu)
    return widget


def row(*widgets: Any) -> Any:
    """Put widgets side by side."""
    return _box(qt.QHBoxLayout, widgets)


def with_buttons(control: Any, *buttons: Any) -> Any:
    """Put buttons beside a field that takes the rest of the room."""
    widget = row(control, *buttons)
    widget.layout().setStretch(0, 1)
    return widget


def column(*widgets: Any) -> Any:
    """Put widgets one below the other."""
    return _box(qt.QVBoxLayout, widgets)


def form(rows: Sequence[tuple[str, Any]], room: int = 0) -> Any:
    """Put widgets beside their titles. Forms that give those the same `room`, in letters, line up."""
    widget = qt.QWidget()
    layout = qt.QFormLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setFieldGrowthPolicy(qt.QFormLayout.AllNonFixedFieldsGrow)
    for title, control in rows:
        caption = qt.QLabel(title and f"{title}:")
        caption.setMinimumWidth(max(room * caption.fontMetrics().averageCharWidth(), caption.sizeHint.width()))
        caption.setToolTip(control.toolTip)
        control.setAccessibleName(title)
        layout.addRow(caption, control)
    return widget


def folded(title: str, content: Any, hint: str = "") -> Any:
    """Hide a widget behind a heading that unfolds it."""
    heading = qt.QToolButton()
    heading.setText(title)
    heading.setToolTip(tip(hint))
    heading.setCheckable(True)
    heading.setStyleSheet("QToolButton { border: none; font-weight: bold; padding: 2px; }")
    heading.setToolButtonStyle(qt.Qt.ToolButtonTextBesideIcon)
    widget = column(heading, content)
    content.setContentsMargins(14, 0, 0, 0)

    def unfold(is_open: bool) -> None:
        heading.setArrowType(qt.Qt.DownArrow if is_open else qt.Qt.RightArrow)
        content.setVisible(is_open)

    unfold(False)
    heading.connect("toggled(bool)", unfold)
    return widget


def slider(on_move: Callable[[float], None]) -> Any:
    """Make a slider for a share from 0 to 1."""
    widget = qt.QSlider(qt.Qt.Horizontal)
    widget.setRange(0, 100)
    widget.connect("valueChanged(int)", lambda percent: on_move(percent / 100))
    return widget


def set_quietly(widget: Any, name: str, value: Any) -> None:
    """Set a property without a signal, and leave the cursor alone if it has that value already."""
    if getattr(widget, name) != value:
        widget.blockSignals(True)
        setattr(widget, name, value)
        widget.blockSignals(False)


class Choice:
    """A drop-down list of Python values. `on_choose` hears the user's choices only."""

    def __init__(self, on_choose: Callable[[Any], None], hint: str = "") -> None:
        self.widget = qt.QComboBox()
        self.widget.setToolTip(tip(hint))
        self.widget.setSizeAdjustPolicy(qt.QComboBox.AdjustToMinimumContentsLengthWithIcon)
        self.widget.setMinimumContentsLength(12)
        self.widget.connect("currentIndexChanged(int)", lambda index: on_choose(self._options[index][1]))
        self._options: list[tuple[str, Any]] = []

    def show(self, options: list[tuple[str, Any]], current: Any, hints: Sequence[str] = ()) -> None:
        """Offer (text, value) pairs, each perhaps with a tooltip."""
        self.widget.blockSignals(True)
        if [text for text, _ in options] != [text for text, _ in self._options]:
            self.widget.clear()
            self.widget.addItems([text for text, _ in options])
        for index, hint in enumerate(hints):
            self.widget.setItemData(index, tip(hint), qt.Qt.ToolTipRole)
        self._options = options
        self.widget.setCurrentIndex(next((n for n, (_, value) in enumerate(options) if value == current), -1))
        self.widget.blockSignals(False)

    def show_nodes(self, nothing: str, nodes: list[Any], current: Any, pattern: str = "{}") -> None:
        """Offer None under the text `nothing`, and then nodes by their names."""
        self.show([(nothing, None), *((pattern.format(node.GetName()), node) for node in nodes)], current)


@dataclass(frozen=True)
class Line:
    """A row of a table, with tooltips by column, and red, green and blue from 0 to 1 for a patch of colour."""

    texts: list[str]
    alarming: bool = False
    hints: dict[int, str] = field(default_factory=dict)
    colour: Sequence[float] | None = None


class Table:
    """Rows of text, chosen whole. Only the rows that have changed are drawn again."""

    def __init__(self, columns: list[str], *, editable: int | None = None, numbers: Sequence[int] = ()) -> None:
        self.widget = table = qt.QTableWidget()
        table.horizontalHeader().setDefaultSectionSize(60)  # The last column never gets narrower than this.
        table.setColumnCount(len(columns))
        table.setHorizontalHeaderLabels(columns)
        table.horizontalHeader().setStretchLastSection(True)
        table.horizontalHeader().setHighlightSections(False)
        table.verticalHeader().hide()
        table.verticalHeader().setDefaultSectionSize(table.fontMetrics().height() + 8)
        table.setSelectionBehavior(qt.QAbstractItemView.SelectRows)
        table.setWordWrap(False)
        table.setMinimumHeight(150)
        self._editable, self._numbers = editable, numbers
        self._shown: list[Any] = []

    def show(self, rows: Sequence[Line]) -> None:
        """Show rows."""
        if rows == self._shown:
            return
        self.widget.blockSignals(True)
        self.widget.setRowCount(len(rows))
        for index, line in enumerate(rows):
            if self._shown[index : index + 1] != [line]:
                for place in range(len(line.texts)):
                    self.widget.setItem(index, place, self._item(place, line))
        self.widget.blockSignals(False)
        self._shown = list(rows)
        for place in range(self.widget.columnCount - 1):
            self.widget.resizeColumnToContents(place)
            self.widget.setColumnWidth(place, min(self.widget.columnWidth(place) + 2, 190))

    def forget(self) -> None:
        """Draw every row the next time, as after the user has typed into one."""
        self._shown = []

    def selected(self) -> list[int]:
        """Give the numbers of the chosen rows."""
        return sorted({item.row() for item in self.widget.selectedItems()})

    def _item(self, place: int, line: Line) -> Any:
        item = qt.QTableWidgetItem(line.texts[place])
        item.setToolTip(tip(line.hints.get(place) or line.texts[place]))
        if line.colour and place == 0:
            item.setData(qt.Qt.DecorationRole, qt.QColor(*(round(255 * part) for part in line.colour)))
        item.setFlags(
            qt.Qt.ItemIsEnabled | qt.Qt.ItemIsSelectable | (qt.Qt.ItemIsEditable if place == self._editable else 0)
        )
        if place in self._numbers:
            item.setTextAlignment(qt.Qt.AlignRight | qt.Qt.AlignVCenter)
        if line.alarming:
            item.setForeground(qt.QBrush(qt.QColor(ALARM)))
        return item


def without_arguments(action: Callable[[], None]) -> Callable[[], None]:
    """Keep a signal from handing its arguments to an action."""
    return lambda: action()


def _box(kind: Any, widgets: Sequence[Any]) -> Any:
    widget = qt.QWidget()
    layout = kind(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    for part in widgets:
        layout.addWidget(part)
    return widget
