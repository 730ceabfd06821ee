/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Replaces the atomics of x86 with relaxed ones, from which the kernel's own fallbacks build the
 * rest. So every access has the ordering that its caller asked for, and no more.
 */
#ifndef _STORM_ASM_ATOMIC_H
#define _STORM_ASM_ATOMIC_H

#include_next <asm/atomic.h>
#include <storm.h>

#define __atomic_acquire_fence()	storm_tell(STORM_LAST_ACQUIRES, 0)
#define __atomic_release_fence()	storm_tell(STORM_NEXT_ORDER, STORM_RELEASE)
#define __atomic_pre_full_fence()	storm_tell(STORM_NEXT_ORDER, STORM_FULL)
#define __atomic_post_full_fence()	barrier()

#define storm_relaxed(op, i, v)		__atomic_##op(&(v)->counter, i, __ATOMIC_RELAXED)

#undef arch_atomic_sub_and_test
#undef arch_atomic_inc
#undef arch_atomic_dec
#undef arch_atomic_dec_and_test
#undef arch_atomic_inc_and_test
#undef arch_atomic_add_negative
#undef arch_atomic_add_return
#undef arch_atomic_sub_return
#undef arch_atomic_fetch_add
#undef arch_atomic_fetch_sub
#undef arch_atomic_fetch_and
#undef arch_atomic_fetch_or
#undef arch_atomic_fetch_xor
#undef arch_atomic_xchg
#undef arch_atomic_cmpxchg
#undef arch_atomic_try_cmpxchg

#define arch_atomic_add(i, v)		storm_no_result(storm_relaxed(fetch_add, i, v))
#define arch_atomic_sub(i, v)		storm_no_result(storm_relaxed(fetch_sub, i, v))
#define arch_atomic_and(i, v)		storm_no_result(storm_relaxed(fetch_and, i, v))
#define arch_atomic_or(i, v)		storm_no_result(storm_relaxed(fetch_or, i, v))
#define arch_atomic_xor(i, v)		storm_no_result(storm_relaxed(fetch_xor, i, v))
#define arch_atomic_fetch_add_relaxed(i, v)	storm_relaxed(fetch_add, i, v)
#define arch_atomic_fetch_sub_relaxed(i, v)	storm_relaxed(fetch_sub, i, v)
#define arch_atomic_fetch_and_relaxed(i, v)	storm_relaxed(fetch_and, i, v)
#define arch_atomic_fetch_or_relaxed(i, v)	storm_relaxed(fetch_or, i, v)
#define arch_atomic_fetch_xor_relaxed(i, v)	storm_relaxed(fetch_xor, i, v)
#define arch_atomic_add_return_relaxed(i, v)	storm_relaxed(add_fetch, i, v)
#define arch_atomic_sub_return_relaxed(i, v)	storm_relaxed(sub_fetch, i, v)

#undef arch_atomic64_sub_and_test
#undef arch_atomic64_inc
#undef arch_atomic64_dec
#undef arch_atomic64_dec_and_test
#undef arch_atomic64_inc_and_test
#undef arch_atomic64_add_negative
#undef arch_atomic64_add_return
#undef arch_atomic64_sub_return
#undef arch_atomic64_fetch_add
#undef arch_atomic64_fetch_sub
#undef arch_atomic64_fetch_and
#undef arch_atomic64_fetch_or
#undef arch_atomic64_fetch_xor
#undef arch_atomic64_xchg
#undef arch_atomic64_cmpxchg
#undef arch_atomic64_try_cmpxchg

#define arch_atomic64_add(i, v)		storm_no_result(storm_relaxed(fetch_add, i, v))
#define arch_atomic64_sub(i, v)		storm_no_result(storm_relaxed(fetch_sub, i, v))
#define arch_atomic64_and(i, v)		storm_no_result(storm_relaxed(fetch_and, i, v))
#define arch_atomic64_or(i, v)		storm_no_result(storm_relaxed(fetch_or, i, v))
#define arch_atomic64_xor(i, v)		storm_no_result(storm_relaxed(fetch_xor, i, v))
#define arch_atomic64_fetch_add_relaxed(i, v)	storm_relaxed(fetch_add, i, v)
#define arch_atomic64_fetch_sub_relaxed(i, v)	storm_relaxed(fetch_sub, i, v)
#define arch_atomic64_fetch_and_relaxed(i, v)	storm_relaxed(fetch_and, i, v)
#define arch_atomic64_fetch_or_relaxed(i, v)	storm_relaxed(fetch_or, i, v)
#define arch_atomic64_fetch_xor_relaxed(i, v)	storm_relaxed(fetch_xor, i, v)
#define arch_atomic64_add_return_relaxed(i, v)	storm_relaxed(add_fetch, i, v)
#define arch_atomic64_sub_return_relaxed(i, v)	storm_relaxed(sub_fetch, i, v)

#endif /* _STORM_ASM_ATOMIC_H */
