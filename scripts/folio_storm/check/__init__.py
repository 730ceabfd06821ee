# SPDX-License-Identifier: GPL-2.0
"""The `check` command's judges, and the verdict on a user's patch."""
