/* SPDX-License-Identifier: GPL-2.0 */
/* Any actor may run at any access, so preemption needs no count. */
#ifndef _STORM_ASM_PREEMPT_H
#define _STORM_ASM_PREEMPT_H

#include_next <asm/preempt.h>
#include <storm.h>

#define preempt_count()			storm_preempt_count()
#define __preempt_count_add(val)	((void)(val))
#define __preempt_count_sub(val)	((void)(val))
#define __preempt_count_dec_and_test()	false
#define should_resched(offset)		((void)(offset), false)

#endif /* _STORM_ASM_PREEMPT_H */
