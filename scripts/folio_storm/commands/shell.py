# SPDX-License-Identifier: GPL-2.0
"""folio-storm shell"""

import argparse
import sys
import termios
import tty
from contextlib import ExitStack

from .. import results, target
from ..guest import DEBUGFS, Guest
from ..steps import say
from .exec import show

HELP = "open a root shell in a guest with the module loaded"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=target.positive,
        default=86400,
        metavar="SECONDS",
        help="end the session after this many seconds (default: one day)",
    )
    parser.add_argument("--no-module", action="store_true", help="do not load the module")
    target.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    folder = results.folder("shell", args.results)
    with (
        Guest(wanted, folder, load=not args.no_module, host_files=True) as guest,
        ExitStack() as restore,
    ):
        say(f"the module's files are in {DEBUGFS}; type 'exit' to shut the guest down")
        if sys.stdin.isatty():
            modes = termios.tcgetattr(sys.stdin)
            restore.callback(termios.tcsetattr, sys.stdin, termios.TCSAFLUSH, modes)
            tty.setraw(sys.stdin, termios.TCSANOW)
        return guest.shell(show, args.timeout)
