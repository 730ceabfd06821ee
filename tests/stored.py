# SPDX-License-Identifier: GPL-2.0
"""Files that released commits wrote, and the comparison of their results with today's."""

import json
from pathlib import Path

RELEASED = Path(__file__).parent / "released"


def lines(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


def lost(old, new, path=""):
    """Returns the fields of `old` that `new` lacks, or has with another type."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{path}.{key}" for key in old if key not in new]
        return gone + [
            it for key in old if key in new for it in lost(old[key], new[key], f"{path}.{key}")
        ]
    if isinstance(old, list) and isinstance(new, list):
        return [it for pair in zip(old, new, strict=False) for it in lost(*pair, path)]
    return [] if None in (old, new) or type(old) is type(new) else [path]
