# SPDX-License-Identifier: GPL-2.0
"""Obtains the packages, the compilers and the Linux source that the other layers need."""
