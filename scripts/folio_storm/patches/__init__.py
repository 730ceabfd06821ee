# SPDX-License-Identifier: GPL-2.0
"""From what the user gave to two trees: mail, series, diffs and git."""
