# SPDX-License-Identifier: GPL-2.0
"""folio_storm's tests of itself: the matrix, loom, litmus, and its detection rates and speed."""
