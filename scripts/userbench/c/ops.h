/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _STORM_OPS_H
#define _STORM_OPS_H

extern char __start_storm_placed[], __stop_storm_placed[];
extern char __start_storm_per_cpu[], __stop_storm_per_cpu[];

/*
 * Repeats @works, followed by @then if it was true, and returns how often it was false. Nothing is
 * unrolled or hoisted, because no real caller runs in such a loop.
 */
#define storm_repeat(times, works, then)			\
({								\
	unsigned long __wrong = 0;				\
								\
	_Pragma("nounroll")					\
	for (unsigned long __n = (times); __n; __n--) {		\
		barrier();					\
		if (likely(works))				\
			then;					\
		else						\
			__wrong++;				\
	}							\
	__wrong;						\
})

#endif /* _STORM_OPS_H */
