# SPDX-License-Identifier: GPL-2.0
"""folio-storm kernel"""

import argparse
import shlex

from .. import results, target
from ..build import kernel, module
from ..errors import Exit

HELP = "build a kernel, unless it is cached, and print its directory"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--arch",
        choices=("x86_64", "arm64"),
        help="the architecture to build for (default: x86_64)",
    )
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--module", action="store_true", help="build the module, and print its path")
    what.add_argument("--where", action="store_true", help="print the directory without building")
    what.add_argument(
        "--env",
        action="store_true",
        help="print the shell exports for building the module with plain make",
    )
    target.add_arguments(parser)


def _exports(built: kernel.Kernel, as_json: bool) -> int:
    needed = ("PATH", "LIBCLANG_PATH")
    values = {name: value for name, value in built.environment.items() if name in needed}
    values["KDIR"] = str(built.dir)
    if as_json:
        results.emit(values)
    else:
        print("export", *(f"{name}={shlex.quote(value)}" for name, value in values.items()))
    return Exit.PASS


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    if args.where:
        paths = {"kdir": (kernel.prebuilt(wanted) or kernel.recipe(wanted)).dir}
    else:
        built = kernel.get(wanted)
        paths = {"kdir": built.dir}
        if args.module:
            paths["module"] = module.build(built)
        if args.env:
            return _exports(built, args.json)
    if args.json:
        results.emit({name: str(path) for name, path in paths.items()})
    else:
        print(paths.get("module", paths["kdir"]))
    return Exit.PASS
