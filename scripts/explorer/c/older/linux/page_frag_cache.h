/* SPDX-License-Identifier: GPL-2.0 */
/* Linux 6.12 declares the page fragment cache in gfp.h. */
#include <linux/gfp.h>
