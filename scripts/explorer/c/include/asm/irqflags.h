/* SPDX-License-Identifier: GPL-2.0 */
/* User space cannot mask interrupts, so the explorer keeps each CPU's flag. */
#ifndef _STORM_ASM_IRQFLAGS_H
#define _STORM_ASM_IRQFLAGS_H

#include_next <asm/irqflags.h>
#include <storm.h>

#define arch_local_irq_disable()	((void)storm_set_irq_flags(0))
#define arch_local_irq_enable()		((void)storm_set_irq_flags(STORM_IRQS_ENABLED))
#define arch_local_irq_save()		storm_set_irq_flags(0)
#define arch_local_save_flags()		storm_irq_flags()
#define arch_local_irq_restore(flags)	((void)storm_set_irq_flags(flags))
#define arch_irqs_disabled()		(!storm_irq_flags())

#endif /* _STORM_ASM_IRQFLAGS_H */
