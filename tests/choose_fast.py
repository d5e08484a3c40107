"""Runs the tests under coverage, and lists in `fast.txt` the quickest set that runs most lines.

    python tests/choose_fast.py

It takes about half as long again as the tests do.
"""

import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import coverage
import pytest

SHARE = 0.96
"""Of the lines that all the tests run. The last few take most of the time."""


class Clock:
    def __init__(self):
        self.seconds = Counter()

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration


def lines_by_test(path):
    data, found = coverage.CoverageData(path), defaultdict(set)
    data.read()
    for file in data.measured_files():
        for line, contexts in data.contexts_by_lineno(file).items():
            for context in filter(None, contexts):
                found[context.rpartition("|")[0]].add((file, line))
    return found


def cover(lines, seconds):
    """Takes whichever test adds the most lines for its time, again and again."""
    left, chosen = set().union(*lines.values()), []
    enough = (1 - SHARE) * len(left)
    while len(left) > enough:
        best = max(lines, key=lambda test: len(lines[test]) / (seconds[test] + 0.1))
        chosen.append(best)
        added = lines.pop(best)
        left -= added
        for others in lines.values():
            others -= added
    return chosen


def main():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("COVERAGE_FILE", path := f"{folder}/coverage")
        options = ["-q", "-m", "not slow", "--cov=keras_l0", "--cov-context=test", "--cov-report="]
        if pytest.main(options, plugins=[clock := Clock()]):
            print("Some tests failed, so the list may lack what they would have covered.")
        chosen = cover(lines_by_test(path), clock.seconds)
    Path(__file__).with_name("fast.txt").write_text("\n".join(sorted(chosen)) + "\n", "utf-8")
    print(f"{len(chosen)} tests take {sum(map(clock.seconds.get, chosen)):.0f} s in one process.")


if __name__ == "__main__":
    main()
