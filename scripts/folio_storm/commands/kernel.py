# SPDX-License-Identifier: GPL-2.0
"""folio-storm kernel"""

import argparse

from .. import kernel, module, results, target
from ..errors import Exit

HELP = "build a kernel, unless it is cached, and print its directory"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--arch", choices=("x86_64", "arm64"), help="cross-build")
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--module", action="store_true", help="build the module, and print its path")
    what.add_argument("--where", action="store_true", help="print the directory without building")
    target.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    if args.where:
        paths = {"kdir": (kernel.prebuilt(wanted) or kernel.recipe(wanted)).dir}
    else:
        built = kernel.get(wanted)
        paths = {"kdir": built.dir}
        if args.module:
            paths["module"] = module.build(built)
    if args.json:
        results.emit({name: str(path) for name, path in paths.items()})
    else:
        print(paths.get("module", paths["kdir"]))
    return Exit.PASS
