# SPDX-License-Identifier: GPL-2.0
"""Sphinx settings for the manual."""

project = "folio_storm"
exclude_patterns = ["output"]
highlight_language = "none"
html_show_copyright = False
