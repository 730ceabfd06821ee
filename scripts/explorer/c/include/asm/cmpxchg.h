/* SPDX-License-Identifier: GPL-2.0 */
/* Replaces the exchanges of x86 by the compiler's, which become hooks. */
#ifndef _STORM_ASM_CMPXCHG_H
#define _STORM_ASM_CMPXCHG_H

#include_next <asm/cmpxchg.h>
#include <storm.h>

#undef arch_xchg
#undef arch_cmpxchg
#undef arch_cmpxchg64
#undef arch_try_cmpxchg
#undef arch_try_cmpxchg64
#undef xadd

/* These builtins also take the structures that page table entries are. */
#define storm_xchg(order, ptr, new)						\
({										\
	__auto_type __s_ptr = (ptr);						\
	__unqual_scalar_typeof(*__s_ptr) __s_old, __s_new = (new);		\
										\
	storm_tell(STORM_NEXT_ORDER, (order) | STORM_EXCHANGES);		\
	__atomic_exchange(__s_ptr, (void *)&__s_new, (void *)&__s_old,		\
			  __ATOMIC_RELAXED);					\
	__s_old;								\
})

#define storm_try_cmpxchg(order, ptr, old, new)					\
({										\
	__auto_type __s_ptr = (ptr);						\
	__auto_type __s_seen = (old);						\
	__unqual_scalar_typeof(*__s_ptr) __s_new = (new);			\
										\
	storm_tell(STORM_NEXT_ORDER, order);					\
	__atomic_compare_exchange(__s_ptr, (void *)__s_seen, (void *)&__s_new,	\
				  false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);	\
})

#define storm_cmpxchg(order, ptr, old, new)					\
({										\
	__unqual_scalar_typeof(*(ptr)) __s_old = (old);				\
										\
	storm_try_cmpxchg(order, ptr, &__s_old, new);				\
	__s_old;								\
})

#define arch_xchg(...)			storm_xchg(STORM_FULL, __VA_ARGS__)
#define arch_xchg_acquire(...)		storm_xchg(STORM_ACQUIRE, __VA_ARGS__)
#define arch_xchg_release(...)		storm_xchg(STORM_RELEASE, __VA_ARGS__)
#define arch_xchg_relaxed(...)		storm_xchg(STORM_RELAXED, __VA_ARGS__)
#define arch_cmpxchg(...)		storm_cmpxchg(STORM_FULL, __VA_ARGS__)
#define arch_cmpxchg_acquire(...)	storm_cmpxchg(STORM_ACQUIRE, __VA_ARGS__)
#define arch_cmpxchg_release(...)	storm_cmpxchg(STORM_RELEASE, __VA_ARGS__)
#define arch_cmpxchg_relaxed(...)	storm_cmpxchg(STORM_RELAXED, __VA_ARGS__)
#define arch_try_cmpxchg(...)		storm_try_cmpxchg(STORM_FULL, __VA_ARGS__)
#define arch_try_cmpxchg_acquire(...)	storm_try_cmpxchg(STORM_ACQUIRE, __VA_ARGS__)
#define arch_try_cmpxchg_release(...)	storm_try_cmpxchg(STORM_RELEASE, __VA_ARGS__)
#define arch_try_cmpxchg_relaxed(...)	storm_try_cmpxchg(STORM_RELAXED, __VA_ARGS__)
#define arch_cmpxchg64			arch_cmpxchg
#define arch_cmpxchg64_acquire		arch_cmpxchg_acquire
#define arch_cmpxchg64_release		arch_cmpxchg_release
#define arch_cmpxchg64_relaxed		arch_cmpxchg_relaxed
#define xadd(ptr, n)			__atomic_fetch_add(ptr, n, __ATOMIC_SEQ_CST)

#endif /* _STORM_ASM_CMPXCHG_H */
