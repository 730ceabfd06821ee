# SPDX-License-Identifier: GPL-2.0
"""folio-storm exec"""

import argparse
import shlex
import sys

from .. import results, target
from ..guest import Guest

HELP = "run a shell command in a guest with the module loaded, and exit with its status"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "script", nargs="+", help="a script for /bin/sh, or a program and its arguments"
    )
    parser.add_argument(
        "--timeout",
        type=target.positive,
        default=600,
        metavar="SECONDS",
        help="give up after this many seconds (default: 600)",
    )
    parser.add_argument("--no-module", action="store_true", help="do not load the module")
    target.add_arguments(parser)


def show(stream: int, data: bytes) -> None:
    file = sys.stdout if stream == 1 else sys.stderr
    file.buffer.write(data)
    file.buffer.flush()


def main(args: argparse.Namespace) -> int:
    script = args.script[0] if len(args.script) == 1 else shlex.join(args.script)
    wanted = target.Target.from_args(args)
    folder = results.folder("exec", args.results)
    with Guest(wanted, folder, load=not args.no_module, host_files=True) as guest:
        if not args.json:
            return guest.stream(script, show, args.timeout)
        output = guest.sh(script, args.timeout)
        results.emit(output._asdict())
        return output.status
