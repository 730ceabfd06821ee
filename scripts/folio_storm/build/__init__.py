# SPDX-License-Identifier: GPL-2.0
"""Builds kernels, their generated headers and the module."""
