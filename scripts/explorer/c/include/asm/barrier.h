/* SPDX-License-Identifier: GPL-2.0 */
/* Replaces the barriers of x86 with those of a machine that has no implicit ordering. */
#ifndef _STORM_ASM_BARRIER_H
#define _STORM_ASM_BARRIER_H

#include <asm/alternative.h>
#include <asm/cpufeatures.h>
#include <storm.h>

#define __mb()				storm_fence(STORM_MB)
#define __rmb()				storm_fence(STORM_RMB)
#define __wmb()				storm_fence(STORM_WMB)
#define __smp_mb__before_atomic()	storm_fence(STORM_MB_BEFORE_ATOMIC)
#define __smp_mb__after_atomic()	storm_fence(STORM_MB_AFTER_ATOMIC)
/* The stand-in for a spinlock is acquired with an atomic update. */
#define smp_mb__after_spinlock()	storm_fence(STORM_MB_AFTER_ATOMIC)

#define __smp_store_release(p, v)				\
do {								\
	typeof(p) __s_ptr = (p);				\
	__unqual_scalar_typeof(*__s_ptr) __s_value = (v);	\
								\
	storm_tell(STORM_NEXT_ORDER, STORM_RELEASE);		\
	WRITE_ONCE(*__s_ptr, __s_value);			\
} while (0)

#define __smp_load_acquire(p)					\
({								\
	__auto_type __s_value = READ_ONCE(*(p));		\
								\
	storm_tell(STORM_LAST_ACQUIRES, 0);			\
	__s_value;						\
})

#include <asm-generic/barrier.h>

#endif /* _STORM_ASM_BARRIER_H */
