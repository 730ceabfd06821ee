# SPDX-License-Identifier: GPL-2.0
"""Following every path of a function, with nothing run."""
