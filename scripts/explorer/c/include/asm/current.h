/* SPDX-License-Identifier: GPL-2.0 */
/* Each actor is a task of its own. */
#ifndef _STORM_ASM_CURRENT_H
#define _STORM_ASM_CURRENT_H

#include_next <asm/current.h>
#include <storm.h>

#undef current
#define current		((struct task_struct *)storm_current())

#endif /* _STORM_ASM_CURRENT_H */
