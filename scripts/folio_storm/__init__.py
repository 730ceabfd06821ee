# SPDX-License-Identifier: GPL-2.0
"""The host command: builds kernels and folio_storm.ko, boots guests and runs storms in them."""

import sys

from ._moved import Importer

__version__ = "0.1.0"

# The importer goes first, because in a wheel the directory module/ would be taken for a package.
sys.meta_path.insert(0, Importer())
