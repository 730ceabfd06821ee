/* SPDX-License-Identifier: GPL-2.0 */
/* What hooks.c offers to the harness alone. src/tree has the same numbers. */
#ifndef _STORM_HOOKS_H
#define _STORM_HOOKS_H

#include <storm.h>

/* The state of the CPU that a call runs on. */
enum storm_mode {
	STORM_MASKED = 1,
	/* The harness is at work for itself, so the tree's code that it runs is not judged. */
	STORM_ASIDE = 2,
	STORM_SOFTIRQ = 4,
	STORM_HARDIRQ = 8,
	/* The next line of the tree is to be kept, in the upper half. */
	STORM_KEEP_LINE = 16,
};

enum storm_kind {
	STORM_LEAK,
	STORM_LOST_REFERENCE,
	STORM_DOUBLE_FREE,
	STORM_WRONG_DESTRUCTOR,
	STORM_MISUSE,
};

unsigned long storm_mode(void);

/* Returns what to give to storm_step_back(). */
_Bool storm_step_aside(void);
void storm_step_back(_Bool was_aside);

/* A fault that shows only after a call is put down to the first line of the function called. */
void storm_keep_next_line(void);
void storm_blame_kept_line(void);

#define storm_found(kind, text)		storm_hook(STORM_FOUND, text, sizeof(text) - 1, kind)

#endif /* _STORM_HOOKS_H */
