// SPDX-License-Identifier: GPL-2.0

#include <linux/atomic.h>

__storm_helper void storm_smp_mb(void)
{
	smp_mb();	/* Each caller says what it pairs with. */
}

__storm_helper void storm_smp_mb_before_atomic(void)
{
	smp_mb__before_atomic();	/* Likewise. */
}

__storm_helper void storm_smp_mb_after_atomic(void)
{
	smp_mb__after_atomic();	/* Likewise. */
}

/*
 * Barriers at their native cost. User-Mode Linux runs on x86, where these three need only be
 * compiler barriers, but its generic definitions make each a fence instruction.
 */
#define UML_ON_X86 (IS_ENABLED(CONFIG_UML) && IS_ENABLED(CONFIG_X86_64))

__storm_helper void storm_native_rmb(void)
{
	if (UML_ON_X86)
		barrier();
	else
		smp_rmb();	/* Likewise. */
}

__storm_helper void storm_native_wmb(void)
{
	if (UML_ON_X86)
		barrier();
	else
		smp_wmb();	/* Likewise. */
}

__storm_helper void storm_native_store_release(unsigned long *word, unsigned long value)
{
	if (UML_ON_X86) {
		barrier();
		WRITE_ONCE(*word, value);
	} else {
		smp_store_release(word, value);	/* Likewise. */
	}
}
