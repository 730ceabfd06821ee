/* SPDX-License-Identifier: GPL-2.0 */
/* For a tree that still has this header under its earlier name. */
#include <linux/pagevec.h>
