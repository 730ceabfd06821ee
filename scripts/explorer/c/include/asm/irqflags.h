/* SPDX-License-Identifier: GPL-2.0 */
/* User space cannot mask interrupts, and the scenarios have none. */
#ifndef _STORM_ASM_IRQFLAGS_H
#define _STORM_ASM_IRQFLAGS_H

#include_next <asm/irqflags.h>
#include <storm.h>

#define arch_local_irq_disable()	barrier()
#define arch_local_irq_enable()		barrier()
#define arch_local_irq_save()		storm_irq_flags()
#define arch_local_save_flags()		storm_irq_flags()
#define arch_local_irq_restore(flags)	((void)(flags))
#define arch_irqs_disabled()		(!storm_irq_flags())

#endif /* _STORM_ASM_IRQFLAGS_H */
