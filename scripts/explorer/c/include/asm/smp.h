/* SPDX-License-Identifier: GPL-2.0 */
/* Each actor has a CPU of its own. */
#ifndef _STORM_ASM_SMP_H
#define _STORM_ASM_SMP_H

#include_next <asm/smp.h>
#include <storm.h>

#undef raw_smp_processor_id
#undef __smp_processor_id

#define raw_smp_processor_id()	storm_cpu()
#define __smp_processor_id()	storm_cpu()

#endif /* _STORM_ASM_SMP_H */
