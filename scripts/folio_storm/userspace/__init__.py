# SPDX-License-Identifier: GPL-2.0
"""Compiles a tree's C without building a kernel, and finds what a patch changes in it."""
