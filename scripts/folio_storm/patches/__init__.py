# SPDX-License-Identifier: GPL-2.0
"""Turns the user's mails, diffs and git revisions into a baseline tree and a patched tree."""
