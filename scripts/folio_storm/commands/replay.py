# SPDX-License-Identifier: GPL-2.0
"""The `folio-storm replay` command."""

import argparse
from pathlib import Path

from .. import report, results, target
from ..errors import UsageError
from ..guest import Guest
from ..races import files, timeline
from ..races.replaying import replay
from ..schema import ModuleResult

HELP = "replay races on a real folio, and print each as a timeline"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_arguments(parser, "replay")
    target.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    suite = files.Suite.from_args(args)
    replayed: list[ModuleResult] = []
    wanted, folder = target.Target.from_args(args), results.folder("replay", args.results)
    with Guest(wanted, folder, host_files=False) as guest:
        for race, protocol in suite.cases():
            try:
                result = replay(guest, protocol, race)
            except UsageError as error:
                suite.refuse(race, str(error))
                continue
            text = timeline.render(result, Path(race.name).name)
            if replayed:
                text = f"\n{text}"
            suite.show(race, protocol, result, text, args.json)
            replayed.append(result)
    return suite.status(report.status(replayed))
