# SPDX-License-Identifier: GPL-2.0
"""Find refcount bugs in the Linux folio reference count, and measure its speed."""

import argparse
import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from . import commands
from .errors import Error
from .steps import say

EPILOG = (
    "exit status: 0 pass, 1 a violation or a kernel splat, 2 bad usage, 3 the environment, "
    "4 inconclusive"
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="folio-storm", description=__doc__, epilog=EPILOG)
    subparsers = top.add_subparsers(metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{found.name}")
        sub = subparsers.add_parser(
            found.name, help=command.HELP, description=command.HELP, epilog=EPILOG
        )
        command.add_arguments(sub)
        sub.set_defaults(main=command.main)
    return top


def _unwind(number: int, _frame: FrameType | None) -> None:
    sys.exit(128 + number)


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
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
