# SPDX-License-Identifier: GPL-2.0
"""Running git: to read a user's repository, and as a tool in directories of our own."""

import os
import subprocess
import tempfile
from pathlib import Path

from ..errors import Error, SetupError, UsageError

# A hook, or `git rebase --exec`, may have set these for its own repository.
_LOCATION = """
GIT_DIR GIT_WORK_TREE GIT_COMMON_DIR GIT_INDEX_FILE GIT_PREFIX GIT_OBJECT_DIRECTORY
GIT_ALTERNATE_OBJECT_DIRECTORIES GIT_EXTERNAL_DIFF GIT_DIFF_OPTS
""".split()


def environment() -> dict[str, str]:
    """Keeps git from writing where it was asked only to read: to the index, or by a fetch."""
    env = {name: value for name, value in os.environ.items() if name not in _LOCATION}
    return env | {"GIT_OPTIONAL_LOCKS": "0", "GIT_NO_LAZY_FETCH": "1", "LC_ALL": "C"}


def ask(repository: Path, *words: str) -> subprocess.CompletedProcess[bytes]:
    """Put a question to the user's repository. Failure is the caller's to judge."""
    command = ["git", "-C", str(repository), "-c", "core.fsmonitor=false", *words]
    return subprocess.run(command, env=environment(), input=b"", capture_output=True)


def output(
    done: subprocess.CompletedProcess[bytes], where: Path, blame: type[Error] = SetupError
) -> bytes:
    if done.returncode:
        raise (blame if done.returncode > 0 else SetupError)(
            f"git failed in '{where}': {os.fsdecode(done.stderr).strip()}"
        )
    return done.stdout


def read(repository: Path, *words: str) -> str:
    return os.fsdecode(output(ask(repository, *words), repository, UsageError))


def records(repository: Path, *words: str) -> list[str]:
    """The output of a command that was given -z."""
    return read(repository, *words).split("\0")[:-1]


def tool(
    scratch: Path, *words: str | Path, stdin: bytes = b""
) -> subprocess.CompletedProcess[bytes]:
    """Run git in our own directory, where no setting of the user's may change what it does."""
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
    """What a git command says of `text`. Any files that it writes are thrown away."""
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        return tool(Path(scratch), *words, stdin=text).stdout.decode(errors="replace")
