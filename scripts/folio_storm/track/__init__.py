# SPDX-License-Identifier: GPL-2.0
"""Builds a kernel for the module's tracker, controls the tracker, and presents its findings."""
