# SPDX-License-Identifier: GPL-2.0
"""python -m folio_storm"""

import sys

from .cli import main

sys.exit(main())
