# SPDX-License-Identifier: GPL-2.0
"""Find refcount bugs in the Linux folio reference count, and measure its speed."""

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
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from . import __version__, commands, sandbox
from .errors import Error, Exit, nearest
from .steps import say
from .target import PATCH_NAME

EPILOG = (
    "exit status: 0 pass, 1 a violation or a kernel splat, 2 bad usage, 3 the environment, "
    "4 inconclusive"
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """As argparse's, with the nearest valid word."""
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
    """The shell makes `--patch *.patch` into one flag and many files."""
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
        top.error(f"{words[0]} goes after the command")
    # argparse takes a command's own words in one run, unless it is asked otherwise.
    return args.parser.parse_intermixed_args(words[1:]) if rest else args


def _survive_any_locale() -> None:
    """Files are UTF-8 whatever the terminal is, and what that cannot show is escaped."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if codecs.lookup(locale.getencoding()).name != "utf-8":
        with suppress(locale.Error):
            locale.setlocale(locale.LC_CTYPE, "C.UTF-8")


def _unwind(number: int, _frame: FrameType | None) -> None:
    sys.exit(128 + number)


def main(argv: Sequence[str] | None = None) -> int:
    _survive_any_locale()
    args = parse(sys.argv[1:] if argv is None else argv)
    sandbox.choose(not getattr(args, "no_sandbox", False))
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _unwind)
    try:
        return int(args.main(args))
    except Error as error:
        say(str(error))
        return error.status
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (MemoryError, OSError, RuntimeError) as error:
        # Python would exit with 1, which means a violation.
        say(f"this machine could not run the command: {str(error) or 'it is out of memory'}")
        return Exit.ENVIRONMENT
