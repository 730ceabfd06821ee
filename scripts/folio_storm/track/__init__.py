# SPDX-License-Identifier: GPL-2.0
"""The host's side of the module's tracker: its kernel, its settings and its findings."""
