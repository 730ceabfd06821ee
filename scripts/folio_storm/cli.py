# SPDX-License-Identifier: GPL-2.0
"""Check whether a Linux patch gets folio references right, and measure its speed."""

import argparse
import codecs
import importlib
import io
import locale
import os
import pkgutil
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import NoReturn

from . import __version__, cache, commands, results, sandbox, terminal
from .errors import Error, Exit, SetupError, nearest
from .steps import say
from .target import PATCH_NAME

EPILOG = (
    "exit status: 0 pass, 1 a violation or a kernel warning, 2 bad usage, "
    "3 a tool, build or boot failed, 4 inconclusive"
)
# The exit status that makes `git bisect run` skip a commit.
CANNOT_JUDGE = 125


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Reports a usage error as argparse does, and suggests the nearest valid name."""
        hint = ""
        if found := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            hint = nearest(found[1], re.findall(r"\w+", found[2]))
        elif found := re.search(r"unrecognized arguments:.*? (--[\w-]+)", message):
            hint = nearest(found[1], re.findall(r"--[\w-]+", self.format_usage()))
        super().error(f"{message}.{hint}" if hint else message)


def parser() -> argparse.ArgumentParser:
    top = Parser(prog="folio-storm", description=__doc__, epilog=EPILOG)
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = top.add_subparsers(metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{found.name}")
        sub = subparsers.add_parser(
            found.name, help=command.HELP, description=command.HELP, epilog=EPILOG
        )
        command.add_arguments(sub)
        sub.set_defaults(main=command.main, parser=sub)
    return top


def _each_patch_flagged(words: Sequence[str]) -> list[str]:
    """Repeats --patch before each file that the shell expanded from `--patch *.patch`."""
    flagged: list[str] = []
    for word in words:
        follows = flagged[-2:-1] == ["--patch"] and "--" not in flagged
        if follows and PATCH_NAME.fullmatch(os.path.basename(word)) and os.path.isfile(word):
            flagged.append("--patch")
        flagged.append(word)
    return flagged


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words = _each_patch_flagged(argv)
    top = parser()
    args, rest = top.parse_known_args(words)
    if rest and words[0].startswith("-"):
        top.error(f"put {words[0]} after the name of the command")
    # By default, argparse does not accept options between positional arguments.
    if rest:
        args = args.parser.parse_intermixed_args(words[1:])
    # argparse drops "--", which `track` needs to separate its loads from the user's command.
    args.after_dashes = words[words.index("--") + 1 :] if "--" in words else None
    return args


def _configure_encodings() -> None:
    """Reads and writes files as UTF-8 in any locale, and escapes what the terminal cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if codecs.lookup(locale.getencoding()).name != "utf-8":
        with suppress(locale.Error):
            locale.setlocale(locale.LC_CTYPE, "C.UTF-8")


def _exit_on_signal(number: int, _frame: FrameType | None) -> None:
    sys.exit(128 + number)


def _describe_unexpected(fault: Exception) -> str:
    """Returns a one-line message for an exception that no other code handled."""
    text = " ".join(str(fault).split())[:300]
    if isinstance(fault, terminal.OutputError):
        return text
    if isinstance(fault, MemoryError):
        return "the command ran out of memory"
    if isinstance(fault, OSError):
        where = f" ({str(fault.filename)[:200]})" if fault.filename else ""
        return f"the command failed with a system error: {fault.strerror or text}{where}"
    frames = traceback.extract_tb(fault.__traceback__)
    *_, last = (it for it in frames if Path(it.filename).is_relative_to(Path(__file__).parent))
    return (
        f"unexpected {type(fault).__name__}: {text} (at {Path(last.filename).name}:{last.lineno}). "
        "This is a bug in folio-storm or a problem with this machine. "
        "Set FOLIO_STORM_TRACEBACK=1 to see the traceback"
    )


def _run(args: argparse.Namespace) -> int:
    sandbox.choose(not getattr(args, "no_sandbox", False))
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit_on_signal)
    with results.postponing():
        return int(args.main(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns the exit status.

    Only SystemExit can escape. Python exits with 1 after an uncaught exception, and that status
    would be taken for a violation.
    """
    _configure_encodings()
    args = None
    with terminal.guarded():
        try:
            try:
                return _run(args := parse(sys.argv[1:] if argv is None else argv))
            finally:
                sys.stdout.flush()
        except KeyboardInterrupt:
            say("interrupted")
            return 128 + signal.SIGINT
        except terminal.ClosedError:
            return 128 + signal.SIGPIPE
        except Error as error:
            quotes_a_log = isinstance(error, SetupError) and "\n" in str(error)
            say((quotes_a_log and cache.full_disk()) or str(error))
            status = error.status
        except Exception as fault:
            if os.environ.get("FOLIO_STORM_TRACEBACK"):
                traceback.print_exc()
            say(_describe_unexpected(fault))
            status = Exit.ENVIRONMENT
    return CANNOT_JUDGE if getattr(args, "bisect", False) and status != Exit.FAIL else status
