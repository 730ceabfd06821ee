# SPDX-License-Identifier: GPL-2.0
"""Race files, and exploring or replaying them."""
