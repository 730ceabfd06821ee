# SPDX-License-Identifier: GPL-2.0
"""One module a subcommand, each with HELP, add_arguments(parser) and main(args) -> int."""
