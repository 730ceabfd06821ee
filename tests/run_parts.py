# SPDX-License-Identifier: GPL-2.0
"""Runs the parts of `make test-all`, and carries on where the last run stopped.

A pass counts only for the source that was tested. After an edit the parts that have never passed
run first, and then those that passed on older source.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import time

from parts import PARTS
from source_files import TOP, files

RECORD = TOP / ".test-all.json"
PASSED, OUTDATED, FAILED, NOT_RUN = "passed", "passed on older source", "failed", "not run"


def source_digest():
    digest = hashlib.sha256()
    for file in files():
        digest.update(bytes(file.relative_to(TOP)) + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


class Record:
    """How each part last ended. A damaged record means that nothing has run."""

    def __init__(self, path, source):
        self.path, self.source = path, source
        try:
            runs = json.loads(path.read_text())
            self.runs = {
                name: {key: run[key] for key in ("passed", "source", "minutes")}
                for name, run in runs.items()
            }
        except (OSError, ValueError, AttributeError, KeyError, TypeError):
            self.runs = {}

    def status(self, part):
        if not (run := self.runs.get(part.name)):
            return NOT_RUN
        if not run["passed"]:
            return FAILED
        return PASSED if run["source"] == self.source else OUTDATED

    def store(self, part, passed, seconds):
        minutes = round(seconds / 60)
        self.runs[part.name] = {"passed": passed, "source": self.source, "minutes": minutes}
        new = self.path.with_suffix(".new")
        new.write_text(json.dumps(self.runs, indent=1))
        new.replace(self.path)

    def pending(self, parts):
        unfinished = [it for it in parts if self.status(it) in (NOT_RUN, FAILED)]
        return unfinished + [it for it in parts if self.status(it) == OUTDATED]

    def table(self, parts):
        for part in parts:
            run = self.runs.get(part.name)
            took = f" in {run['minutes']} min" if run else ""
            yield f"{part.name:<14} {self.status(part) + took:<17} {part.about}"


def run_pytest(part):
    arguments = f"ARGS={' '.join(part.pytest_arguments)}"
    return subprocess.run(["make", "--no-print-directory", "test", arguments], cwd=TOP)


def run(parts, record, run_part=run_pytest):
    """Returns whether all of `parts` passed. A failed part does not stop the later ones."""
    for part in parts:
        print(f"\n### Part '{part.name}': {part.about}", flush=True)
        began = time.monotonic()
        passed = run_part(part).returncode == 0
        record.store(part, passed, time.monotonic() - began)
    return all(record.status(part) == PASSED for part in parts)


def main():
    known = {part.name: part for part in PARTS}
    parser = argparse.ArgumentParser(prog="make test-all", description=__doc__)
    parser.add_argument("parts", nargs="*", help="run these parts, even if they have passed")
    parser.add_argument("--list", action="store_true", help="only show how each part last ended")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in known]:
        parser.error(f"there is no part '{unknown[0]}'. The parts are: {' '.join(known)}")
    # Such options could leave tests out of a part that is then recorded as passed.
    os.environ.pop("PYTEST_ADDOPTS", None)
    record, passed = Record(RECORD, source_digest()), True
    try:
        if not args.list:
            passed = run([known[name] for name in args.parts] or record.pending(PARTS), record)
    except KeyboardInterrupt:
        print("\nThe run was interrupted. `make test-all` carries on with the unfinished part.")
        passed = False
    print("", *record.table(PARTS), sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
