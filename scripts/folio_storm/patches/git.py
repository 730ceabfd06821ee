# SPDX-License-Identifier: GPL-2.0
"""Runs git, either to read the user's repository or as a tool in a scratch directory."""

import os
import subprocess
import tempfile
from pathlib import Path

from ..errors import Error, SetupError, UsageError

# A git hook or `git rebase --exec` may have set these variables for its own repository.
_LOCATION = """
GIT_DIR GIT_WORK_TREE GIT_COMMON_DIR GIT_INDEX_FILE GIT_PREFIX GIT_OBJECT_DIRECTORY
GIT_ALTERNATE_OBJECT_DIRECTORIES GIT_EXTERNAL_DIFF GIT_DIFF_OPTS
""".split()


def environment() -> dict[str, str]:
    """Returns an environment in which a git query neither refreshes the index nor fetches."""
    env = {name: value for name, value in os.environ.items() if name not in _LOCATION}
    return env | {"GIT_OPTIONAL_LOCKS": "0", "GIT_NO_LAZY_FETCH": "1", "LC_ALL": "C"}


def ask(repository: Path, *words: str) -> subprocess.CompletedProcess[bytes]:
    """Runs a read-only git command in the user's repository. The caller checks the status."""
    command = ["git", "-C", str(repository), "-c", "core.fsmonitor=false", *words]
    return subprocess.run(command, env=environment(), input=b"", capture_output=True)


def output(
    done: subprocess.CompletedProcess[bytes], where: Path, blame: type[Error] = SetupError
) -> bytes:
    """Returns git's output. Raises `blame` if git failed, and SetupError if it was killed."""
    if done.returncode:
        raise (blame if done.returncode > 0 else SetupError)(
            f"git failed in '{where}': {os.fsdecode(done.stderr).strip()}"
        )
    return done.stdout


def read(repository: Path, *words: str) -> str:
    return os.fsdecode(output(ask(repository, *words), repository, UsageError))


def records(repository: Path, *words: str) -> list[str]:
    """Returns the NUL-terminated records that a git command prints when it is given -z."""
    return read(repository, *words).split("\0")[:-1]


def tool(
    scratch: Path, *words: str | Path, stdin: bytes = b""
) -> subprocess.CompletedProcess[bytes]:
    """Runs git in a scratch directory, unaffected by the user's git configuration."""
    env = {name: value for name, value in environment().items() if "GIT_CONFIG" not in name}
    env |= {
        "GIT_CONFIG_GLOBAL": os.devnull,
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_CEILING_DIRECTORIES": str(scratch.parent),
        "XDG_CONFIG_HOME": os.devnull,
        # A binary patch of a few lines can ask for a file of any size.
        "GIT_ALLOC_LIMIT": "128m",
    }
    return subprocess.run(["git", *words], cwd=scratch, env=env, input=stdin, capture_output=True)


def filtered(text: bytes, *words: str) -> str:
    """Pipes `text` through a git command and returns the output. Discards any files it writes."""
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        return tool(Path(scratch), *words, stdin=text).stdout.decode(errors="replace")
