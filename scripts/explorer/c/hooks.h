/* SPDX-License-Identifier: GPL-2.0 */
/* The parts of hooks.c that only the harness uses. src/tree has the same numbers. */
#ifndef _STORM_HOOKS_H
#define _STORM_HOOKS_H

#include <storm.h>

/* The state of the CPU that a call runs on. */
enum storm_mode {
	STORM_MASKED = 1,
	/* The harness is doing its own work, so the tree's code that it calls is not judged. */
	STORM_ASIDE = 2,
	STORM_SOFTIRQ = 4,
	STORM_HARDIRQ = 8,
	/* The number of the tree's next line is to be saved in the mode's upper 32 bits. */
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

/* Sets STORM_ASIDE, and returns its earlier state to pass to storm_step_back(). */
_Bool storm_step_aside(void);
void storm_step_back(_Bool was_aside);

/*
 * A violation that is found after a call has returned is blamed on the called function's first
 * line.
 */
void storm_keep_next_line(void);
void storm_blame_kept_line(void);

#define storm_found(kind, text)		storm_hook(STORM_FOUND, text, sizeof(text) - 1, kind)

#endif /* _STORM_HOOKS_H */
