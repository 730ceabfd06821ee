# SPDX-License-Identifier: GPL-2.0
"""The command's entry, which is kept small so that it also covers the imports of the rest."""

import sys


def main() -> int:
    try:
        from . import cli

        return cli.main()
    except KeyboardInterrupt:
        return 130
    except Exception as fault:
        print(f"folio-storm: cannot start: {fault!r}", file=sys.stderr)
        return 3


if __name__ == "__main__":
    sys.exit(main())
