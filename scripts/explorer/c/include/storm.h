/* SPDX-License-Identifier: GPL-2.0 */
/* How the tree's C tells the explorer what it does. src/tree/stepper.rs has the same numbers. */
#ifndef _STORM_H
#define _STORM_H

#ifndef __ASSEMBLER__

enum storm_event {
	STORM_RETURN,
	/* These three announce an access. The value is its enum storm_order. */
	STORM_READ,
	STORM_WRITE,
	STORM_UPDATE,
	STORM_CAS_FAILED,
	STORM_FENCE,
	/* The kernel builds an ordered access from a relaxed one and one of these two events. */
	STORM_NEXT_ORDER,
	STORM_LAST_ACQUIRES,
	/* These two events come before and after the condition of a debug assertion. */
	STORM_ASSERTION,
	STORM_ASSERTED,
	STORM_WARNING,
	STORM_PANIC,
	STORM_FREED,
	STORM_ASSEMBLY,
	STORM_OUT_OF_FUEL,
	/* A stand-in has found a violation. */
	STORM_FOUND,
};

enum storm_order {
	STORM_RELAXED,
	STORM_ACQUIRE,
	STORM_RELEASE,
	STORM_FULL,
	STORM_PLAIN,
	/* These flags mark an update that returns nothing, a compare-and-swap and an exchange. */
	STORM_NO_RESULT = 8,
	STORM_COMPARES = 16,
	STORM_EXCHANGES = 32,
};

enum storm_fence {
	STORM_MB,
	STORM_RMB,
	STORM_WMB,
	STORM_MB_BEFORE_ATOMIC,
	STORM_MB_AFTER_ATOMIC,
};

void storm_hook(enum storm_event event, const void *address, unsigned long size,
		unsigned long value);
void storm_freed(const void *page, unsigned int order);

/* The analyzer knows these by name. */
void storm_fence(enum storm_fence fence);
void storm_assertion(void);
int storm_asserted(int failed);
void storm_warning(void);
int storm_warned(int failed);
_Noreturn void storm_bug(void);

unsigned int storm_cpu(void);
void *storm_current(void);
int storm_preempt_count(void);
unsigned long storm_irq_flags(void);
/* Sets the interrupt flags, and returns their earlier value. */
unsigned long storm_set_irq_flags(unsigned long flags);

extern char __start_storm_per_cpu[], __stop_storm_per_cpu[];

#define storm_tell(event, value)	storm_hook(event, (void *)0, 0, value)

/* smp_rmb() does not order the read of an update that returns nothing. */
#define storm_no_result(update) \
	(storm_tell(STORM_NEXT_ORDER, STORM_NO_RESULT), (void)(update))

/* X86_EFLAGS_IF */
#define STORM_IRQS_ENABLED		(1UL << 9)

#endif

#endif /* _STORM_H */
