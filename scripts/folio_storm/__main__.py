# SPDX-License-Identifier: GPL-2.0
"""The entry point. It imports the rest late, to catch Ctrl-C and errors during the imports."""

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
