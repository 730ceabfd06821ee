/* SPDX-License-Identifier: GPL-2.0 */
/* Replaces the traps of x86 by calls, which show where a warning's condition begins and ends. */
#ifndef _STORM_ASM_BUG_H
#define _STORM_ASM_BUG_H

#include_next <asm/bug.h>
#include <storm.h>

#undef BUG
#undef WARN
#undef WARN_ON
#undef WARN_ONCE
#undef WARN_ON_ONCE
#undef WARN_TAINT
#undef WARN_TAINT_ONCE

#define storm_warn_on(cond, ...)	(storm_warning(), storm_warned(!!(cond)))

#define BUG()		storm_bug()
#define WARN		storm_warn_on
#define WARN_ON		storm_warn_on
#define WARN_ONCE	storm_warn_on
#define WARN_ON_ONCE	storm_warn_on
#define WARN_TAINT	storm_warn_on
#define WARN_TAINT_ONCE	storm_warn_on

#endif /* _STORM_ASM_BUG_H */
