# SPDX-License-Identifier: GPL-2.0
"""Building kernels and the module."""
