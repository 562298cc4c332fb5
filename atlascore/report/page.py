"""Write a report: one HTML file that needs no other file and no network."""

import base64
import hashlib
import math
import numbers
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import atlascore
from atlascore.findings import Cell, Heatmap, Section, Table
from atlascore.io.files import atomic
from atlascore.report import charts, pixels
from atlascore.report.methods import Methods
from atlascore.report.planes import Plane

_ASSETS = Path(__file__).with_name("assets")


def write_report(
    path: Path,
    title: str,
    sections: Sequence[Section],
    *,
    summary: str = "",
    attention: Sequence[str] | None = None,
    methods: Methods | None = None,
) -> None:
    """Write a page of sections. It opens with the sentences of `attention`; an empty list says that all is well."""
    write_page(path, "page.html", title=title, summary=summary, attention=attention, sections=sections, methods=methods)


def write_page(path: Path, template: str, **content: Any) -> None:
    """Fill one of the templates in `assets/`. All text is escaped, and the page may run its own script only."""
    style, script = ((_ASSETS / name).read_text("utf-8") for name in ("style.css", "script.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _environment().get_template(template).render(style=style, script=script, digest=digest, **content)
    with atomic(path) as temporary:
        temporary.write_bytes(page.encode("utf-8", "replace"))


def shown(cell: Cell) -> str:
    """Give a cell as text: a fraction to three significant digits, and a dash for what is missing."""
    if cell is None or (isinstance(cell, numbers.Real) and math.isnan(cell)):
        return "–"
    if isinstance(cell, str | numbers.Integral):
        return str(cell)
    return f"{cell:,.0f}" if abs(cell) >= 99.95 or cell == 0 else f"{cell:#.3g}"


def _heatmap(heatmap: Heatmap) -> tuple[str, float, float]:
    finite = heatmap.values[np.isfinite(heatmap.values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    return pixels.heat((heatmap.values - low) / (high - low or 1), 1000), low, high


def _word_columns(table: Table) -> set[int]:
    return {column for row in table.rows for column, cell in enumerate(row) if isinstance(cell, str) and cell}


@cache
def _environment() -> jinja2.Environment:
    # Compiling the templates takes longer than filling them, so they are kept where Python keeps its own bytecode.
    compiled = _ASSETS.with_name("__pycache__")
    environment = jinja2.Environment(
        bytecode_cache=jinja2.FileSystemBytecodeCache(str(compiled)) if os.access(compiled, os.W_OK) else None,
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(shown=shown, kind=lambda part: type(part).__name__)
    environment.globals.update(
        charts=charts,
        pixels=pixels,
        plane_of=Plane.of,
        heatmap_picture=_heatmap,
        word_columns=_word_columns,
        version=atlascore.__version__,
    )
    return environment
