# SPDX-License-Identifier: GPL-2.0
"""The verdict on a user's patch."""
