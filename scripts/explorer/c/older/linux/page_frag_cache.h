/* SPDX-License-Identifier: GPL-2.0 */
/* For Linux 6.12, which declares the page fragment cache beside the allocator. */
#include <linux/gfp.h>
