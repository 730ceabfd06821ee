# SPDX-License-Identifier: GPL-2.0
"""The subcommands. Each module has HELP, add_arguments(parser) and main(args) -> int."""
