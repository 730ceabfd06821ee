# SPDX-License-Identifier: GPL-2.0
"""Benchmarks. Data flows one way: suites -> runner -> model -> summary -> text, saved, plots."""
