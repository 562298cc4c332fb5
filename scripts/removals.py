"""Show that the tests guard the papers: remove each equation and step from a copy of the project, and see a test fail.

    python scripts/removals.py [WORDS]

`removals.toml` has the table. With WORDS, only the rows whose paper or step contains them run. Every test must pass
before its step is removed, and afterwards fail on an assertion: a crash would only show that the edit is stale.
Needs `os.fork`, so not Windows.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LIBRARIES = ("numba", "pydantic.main", "scipy.interpolate", "scipy.stats", "SimpleITK", "sklearn.cluster")
"""Imported once. Each test then runs in a fork, which imports only the project."""
COMPILED = re.compile(r"^@(bare_kernel|kernel|inline)$", re.MULTILINE)
PASSED, FAILED, BROKEN = range(3)


@dataclass(frozen=True)
class Removal:
    """One row of the table. `file` lies in atlascore/ and `test` in tests/."""

    paper: str
    step: str
    file: str
    old: str
    new: str
    test: str


def removals() -> list[Removal]:
    """Read the table."""
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return [Removal(paper, **row) for paper, rows in table.items() for row in rows]


class Verdict:
    """A pytest plugin that tells a failed assertion from any other error."""

    asserted = False

    def pytest_runtest_makereport(self, call: pytest.CallInfo) -> None:
        """Note how a test ended."""
        if call.when == "call" and call.excinfo:
            self.asserted = call.excinfo.errisinstance((AssertionError, pytest.fail.Exception))


def run(copy: Path, tests: list[str], sources: dict[str, str]) -> int:
    """Run tests in a fork, while some files of the copy have other sources. pytest's output goes to the copy's log."""
    for file, source in sources.items():
        # An edited kernel runs as plain Python, which on the tests' small arrays is quicker than compiling it.
        (copy / "atlascore" / file).write_text(COMPILED.sub("", source), "utf-8")
    sys.stdout.flush()
    if (child := os.fork()) == 0:
        status = BROKEN
        try:
            os.chdir(copy)
            sys.stdout = sys.stderr = (copy / "log").open("w", buffering=1)
            sys.dont_write_bytecode = bool(sources)  # Bytecode is told from its source by whole seconds only.
            options = ["-xq", "--tb=short", "--assert=plain", "--capture=sys", "-p", "no:faulthandler"]
            code = pytest.main([*options, *(f"tests/{test}" for test in tests)], [verdict := Verdict()])
            status = PASSED if code == pytest.ExitCode.OK else FAILED if verdict.asserted else BROKEN
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    for file in sources:
        shutil.copy2(ROOT / "atlascore" / file, copy / "atlascore" / file)
    return status


def problem_with(row: Removal, copy: Path) -> str | None:
    """Remove one step, and say what is wrong if its test does not notice."""
    source = (ROOT / "atlascore" / row.file).read_text("utf-8")
    if source.count(row.old) != 1:
        return f"{row.file} has {row.old!r} {source.count(row.old)} times, not once"
    if COMPILED.search(source) and run(copy, [row.test], {row.file: source}) != PASSED:
        return f"{row.test} does not pass with {row.file} as plain Python:\n{(copy / 'log').read_text()}"
    status = run(copy, [row.test], {row.file: source.replace(row.old, row.new)})
    if status == PASSED:
        return f"{row.test} still passes"
    return None if status == FAILED else f"the edit breaks the code:\n{(copy / 'log').read_text()}"


def main() -> int:
    """Print a line per removal. The exit status is 1 unless every one was noticed."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*")
    words = parser.parse_args().words or [""]
    if not (rows := [row for row in removals() if any(word in f"{row.paper}: {row.step}" for word in words)]):
        parser.error("no paper or step contains these words")
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    for library in LIBRARIES:
        import_module(library)
    with tempfile.TemporaryDirectory() as folder:
        copy, missed = Path(folder), 0
        for name in ("atlascore", "tests"):  # With their times, so that compiled kernels stay valid.
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        sys.path.insert(0, folder)
        if run(copy, sorted({row.test for row in rows}), {}) != PASSED:
            print((copy / "log").read_text(), "The tests must pass before anything is removed.")
            return 1
        for row in rows:
            problem = problem_with(row, copy)
            missed += problem is not None
            print(f"{row.paper}: {row.step}: {f'MISSED, {problem}' if problem else 'noticed'}")
    print(f"{len(rows) - missed} of {len(rows)} removals were noticed.")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
