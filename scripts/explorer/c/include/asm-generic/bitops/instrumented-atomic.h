/* SPDX-License-Identifier: GPL-2.0 */
/* x86 includes this header just after it defines its bit operations, so they are replaced here. */
#ifndef _STORM_BITOPS_H
#define _STORM_BITOPS_H

#include <storm.h>

#define storm_bit_word(nr, addr)	((unsigned long *)(addr) + (nr) / BITS_PER_LONG)
#define storm_bit_mask(nr)		(1UL << ((nr) % BITS_PER_LONG))

#define storm_bit(op, invert, order, nr, addr)						\
	(!!(__atomic_fetch_##op(storm_bit_word(nr, addr), invert storm_bit_mask(nr),	\
				__ATOMIC_##order) & storm_bit_mask(nr)))

#define arch_set_bit(...)		storm_no_result(storm_bit(or, +, RELAXED, __VA_ARGS__))
#define arch_clear_bit(...)		storm_no_result(storm_bit(and, ~, RELAXED, __VA_ARGS__))
#define arch_change_bit(...)		storm_no_result(storm_bit(xor, +, RELAXED, __VA_ARGS__))
#define arch_test_and_set_bit(...)	storm_bit(or, +, SEQ_CST, __VA_ARGS__)
#define arch_test_and_clear_bit(...)	storm_bit(and, ~, SEQ_CST, __VA_ARGS__)
#define arch_test_and_change_bit(...)	storm_bit(xor, +, SEQ_CST, __VA_ARGS__)
#define arch_test_and_set_bit_lock(...)	storm_bit(or, +, ACQUIRE, __VA_ARGS__)
#define arch_clear_bit_unlock(...)	storm_bit(and, ~, RELEASE, __VA_ARGS__)
#define arch___clear_bit_unlock		arch_clear_bit_unlock

#define arch___set_bit			generic___set_bit
#define arch___clear_bit		generic___clear_bit
#define arch___change_bit		generic___change_bit
#define arch___test_and_set_bit		generic___test_and_set_bit
#define arch___test_and_clear_bit	generic___test_and_clear_bit
#define arch___test_and_change_bit	generic___test_and_change_bit
#define arch_test_bit			generic_test_bit
#define arch_test_bit_acquire		generic_test_bit_acquire

#include_next <asm-generic/bitops/instrumented-atomic.h>

#endif /* _STORM_BITOPS_H */
