# SPDX-License-Identifier: GPL-2.0
"""The loads: programs that exercise mm in a guest while the tracker watches."""
