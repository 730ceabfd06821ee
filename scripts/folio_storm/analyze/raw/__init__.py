# SPDX-License-Identifier: GPL-2.0
"""The audit of the sites that store a count, or change one without a test.

scripts/analyzer/src/raw judges them. This package compiles the files that have any.
"""
