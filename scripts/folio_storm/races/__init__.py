# SPDX-License-Identifier: GPL-2.0
"""Reads race files, and explores or replays them."""
