# SPDX-License-Identifier: GPL-2.0
"""Static analysis: following every path of a function without running it."""
