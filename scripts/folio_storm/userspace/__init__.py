# SPDX-License-Identifier: GPL-2.0
"""A tree's C as the compiler sees it, and what a patch changes in it."""
