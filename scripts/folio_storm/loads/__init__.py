# SPDX-License-Identifier: GPL-2.0
"""What makes mm work in a guest."""
