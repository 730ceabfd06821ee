/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Tells the explorer where each of mm's debug assertions begins and ends, and continues after one
 * that fails.
 */
#ifndef _STORM_LINUX_MMDEBUG_H
#define _STORM_LINUX_MMDEBUG_H

#include_next <linux/mmdebug.h>
#include <storm.h>

#ifdef CONFIG_DEBUG_VM

#define storm_assert(cond, ...)	(storm_assertion(), storm_asserted(!!(cond)))

#undef VM_BUG_ON
#undef VM_BUG_ON_PAGE
#undef VM_BUG_ON_FOLIO
#undef VM_WARN_ON
#undef VM_WARN_ON_ONCE
#undef VM_WARN_ON_PAGE
#undef VM_WARN_ON_ONCE_PAGE
#undef VM_WARN_ON_FOLIO
#undef VM_WARN_ON_ONCE_FOLIO
#undef VM_WARN
#undef VM_WARN_ONCE

#define VM_BUG_ON		storm_assert
#define VM_BUG_ON_PAGE		storm_assert
#define VM_BUG_ON_FOLIO		storm_assert
#define VM_WARN_ON		storm_assert
#define VM_WARN_ON_ONCE		storm_assert
#define VM_WARN_ON_PAGE		storm_assert
#define VM_WARN_ON_ONCE_PAGE	storm_assert
#define VM_WARN_ON_FOLIO	storm_assert
#define VM_WARN_ON_ONCE_FOLIO	storm_assert
#define VM_WARN			storm_assert
#define VM_WARN_ONCE		storm_assert

#endif

#endif /* _STORM_LINUX_MMDEBUG_H */
