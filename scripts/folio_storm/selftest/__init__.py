# SPDX-License-Identifier: GPL-2.0
"""The tool's tests of itself: the matrix, loom and litmus."""
