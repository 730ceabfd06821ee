# SPDX-License-Identifier: GPL-2.0
"""The audit of the sites that store a refcount, or change it without testing the result.

This package compiles the files that have such sites, and scripts/analyzer/src/raw judges them.
"""
