/* SPDX-License-Identifier: GPL-2.0 */
/* Older trees have this header under the name pagevec.h. */
#include <linux/pagevec.h>
