// SPDX-License-Identifier: GPL-2.0
/*
 * The C port of rust/protocol/locked_bit.rs: the same accesses in the same order, and so the same
 * known defects. Do not fix them here.
 */

#include <linux/atomic.h>
#include <linux/mm_types.h>

#define STORM_LB_FROZEN		0x80000000U
#define STORM_LB_RESET_AT	0xC0000000U

enum storm_event {
	STORM_CAS_RETRY,
	STORM_REVIVAL,
	STORM_LOST_CLAIM,
	STORM_RESET,
};

/**
 * struct storm_hooks - how the harness watches the port. Inlining folds it away.
 * @pause: Called after every access to the word, unless NULL.
 * @note: Called on a slow path.
 * @context: Passed to both.
 */
struct storm_hooks {
	void (*pause)(const void *context, bool wrote);
	void (*note)(const void *context, enum storm_event event);
	const void *context;
};

static __always_inline void lb_pause(const struct storm_hooks *hooks, bool wrote)
{
	if (hooks->pause)
		hooks->pause(hooks->context, wrote);
}

static __always_inline void lb_note(const struct storm_hooks *hooks, enum storm_event event)
{
	hooks->note(hooks->context, event);
}

static __always_inline void lb_reset(struct folio *folio, int seen, const struct storm_hooks *hooks)
{
	while ((u32)seen >= STORM_LB_RESET_AT) {
		bool done = atomic_try_cmpxchg_relaxed(&folio->_refcount, &seen, STORM_LB_FROZEN);

		lb_pause(hooks, true);
		lb_note(hooks, done ? STORM_RESET : STORM_CAS_RETRY);
		if (done)
			break;
	}
}

__storm_helper u32 storm_lb_count(struct folio *folio, const struct storm_hooks *hooks)
{
	u32 word = atomic_read(&folio->_refcount);

	lb_pause(hooks, false);
	return word & STORM_LB_FROZEN ? 0 : word;
}

__storm_helper bool storm_lb_try_get(struct folio *folio, u32 nr, bool guard,
				     const struct storm_hooks *hooks)
{
	u32 word;

	if (guard) {
		/* Pairs with the release in storm_lb_unfreeze(). */
		word = atomic_read_acquire(&folio->_refcount);
		lb_pause(hooks, false);
		if (word & STORM_LB_FROZEN)
			return false;
	}

	word = atomic_add_return(nr, &folio->_refcount);
	lb_pause(hooks, true);
	if (unlikely(word & STORM_LB_FROZEN)) {
		lb_reset(folio, word, hooks);
		return false;
	}
	if (unlikely(word == nr))
		lb_note(hooks, STORM_REVIVAL);
	return true;
}

__storm_helper bool storm_lb_put(struct folio *folio, u32 nr, const struct storm_hooks *hooks)
{
	bool last = atomic_sub_and_test(nr, &folio->_refcount);

	lb_pause(hooks, true);
	if (likely(!last))
		return false;

	last = atomic_cmpxchg_relaxed(&folio->_refcount, 0, STORM_LB_FROZEN) == 0;
	lb_pause(hooks, true);
	if (!last)
		lb_note(hooks, STORM_LOST_CLAIM);
	return last;
}

__storm_helper void storm_lb_get(struct folio *folio, u32 nr, const struct storm_hooks *hooks)
{
	atomic_add(nr, &folio->_refcount);
	lb_pause(hooks, true);
}

__storm_helper void storm_lb_dec(struct folio *folio, u32 nr, const struct storm_hooks *hooks)
{
	atomic_sub(nr, &folio->_refcount);
	lb_pause(hooks, true);
}

__storm_helper bool storm_lb_freeze(struct folio *folio, u32 expected,
				    const struct storm_hooks *hooks)
{
	u32 found = atomic_cmpxchg(&folio->_refcount, expected, STORM_LB_FROZEN);

	lb_pause(hooks, true);
	return found == expected;
}

__storm_helper void storm_lb_unfreeze(struct folio *folio, u32 nr, const struct storm_hooks *hooks)
{
	/* Publishes what was written while frozen to the next storm_lb_try_get(). */
	atomic_set_release(&folio->_refcount, nr);
	lb_pause(hooks, true);
}

__storm_helper void storm_lb_set(struct folio *folio, u32 nr, const struct storm_hooks *hooks)
{
	atomic_set(&folio->_refcount, nr);
	lb_pause(hooks, true);
}
