# SPDX-License-Identifier: GPL-2.0
"""The host command: builds kernels and folio_storm.ko, boots guests and runs storms in them."""
