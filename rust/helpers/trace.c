// SPDX-License-Identifier: GPL-2.0
/* The tracepoints that the tracker listens to, and the stacks of their callers. */

#include <linux/kallsyms.h>
#include <linux/mm.h>
#include <linux/sched/task_stack.h>
#include <linux/stacktrace.h>
#include <linux/tracepoint.h>

#define STORM_STACK_DEPTH	10
#define STORM_SYMBOL_SIZE	256

enum storm_point {
	STORM_POINT_SET,
	STORM_POINT_MOD,
	STORM_POINT_MOD_AND_TEST,
	STORM_POINT_MOD_AND_RETURN,
	STORM_POINT_MOD_UNLESS,
	STORM_POINT_FREEZE,
	STORM_POINT_UNFREEZE,
	STORM_POINT_ALLOC_MOVABLE,
	STORM_POINT_FREE,
	STORM_POINT_READ,
	STORM_POINT_MARK,
};

/**
 * struct storm_hit - one firing of a tracepoint
 * @point: The tracepoint that fired.
 * @value: The tracepoint's first integer argument, or the number of a mark.
 * @result: The tracepoint's second integer argument.
 * @page: The page, or NULL for a mark.
 * @frame: The probe's frame, if the kernel has frame pointers.
 * @return_address: Where the probe returns to.
 */
struct storm_hit {
	enum storm_point point;
	int value;
	int result;
	struct page *page;
	void *frame;
	unsigned long return_address;
};

struct storm_listener {
	void (*hit)(const void *context, const struct storm_hit *hit);
	const void *context;
};

#ifdef CONFIG_DEBUG_PAGE_REF

/* This is a macro, because the frame and the return address must be the probe's own. */
#define forward(data, ...)								\
do {											\
	const struct storm_listener *listener = (data);					\
	const struct storm_hit hit = {							\
		__VA_ARGS__,								\
		.frame = IS_ENABLED(CONFIG_FRAME_POINTER) ? __builtin_frame_address(0) : NULL,	\
		.return_address = _RET_IP_,						\
	};										\
											\
	listener->hit(listener->context, &hit);						\
} while (0)

static void on_set(void *data, struct page *page, int v)
{
	forward(data, STORM_POINT_SET, v, 0, page);
}

static void on_mod(void *data, struct page *page, int v)
{
	forward(data, STORM_POINT_MOD, v, 0, page);
}

static void on_mod_and_test(void *data, struct page *page, int v, int ret)
{
	forward(data, STORM_POINT_MOD_AND_TEST, v, ret, page);
}

static void on_mod_and_return(void *data, struct page *page, int v, int ret)
{
	forward(data, STORM_POINT_MOD_AND_RETURN, v, ret, page);
}

static void on_mod_unless(void *data, struct page *page, int v, int ret)
{
	forward(data, STORM_POINT_MOD_UNLESS, v, ret, page);
}

static void on_freeze(void *data, struct page *page, int v, int ret)
{
	forward(data, STORM_POINT_FREEZE, v, ret, page);
}

static void on_unfreeze(void *data, struct page *page, int v)
{
	forward(data, STORM_POINT_UNFREEZE, v, 0, page);
}

static void on_alloc(void *data, struct page *page, unsigned int order, gfp_t gfp, int migratetype)
{
	if (page && (gfp & __GFP_MOVABLE))
		forward(data, STORM_POINT_ALLOC_MOVABLE, 0, 0, page);
}

static void on_free(void *data, struct page *page, unsigned int order)
{
	forward(data, STORM_POINT_FREE, 0, 0, page);
}

static void on_read(void *data, struct page *page)
{
	forward(data, STORM_POINT_READ, 0, 0, page);
}

static void on_mark(void *data, unsigned long number)
{
	forward(data, STORM_POINT_MARK, number, 0, NULL);
}

/*
 * The tracepoints are looked up by name, because some are not exported, and the last two exist only
 * with folio_storm's kernel patches.
 */
static const struct {
	const char *name;
	void *probe;
} probes[] = {
	[STORM_POINT_SET]		= { "page_ref_set", on_set },
	[STORM_POINT_MOD]		= { "page_ref_mod", on_mod },
	[STORM_POINT_MOD_AND_TEST]	= { "page_ref_mod_and_test", on_mod_and_test },
	[STORM_POINT_MOD_AND_RETURN]	= { "page_ref_mod_and_return", on_mod_and_return },
	[STORM_POINT_MOD_UNLESS]	= { "page_ref_mod_unless", on_mod_unless },
	[STORM_POINT_FREEZE]		= { "page_ref_freeze", on_freeze },
	[STORM_POINT_UNFREEZE]		= { "page_ref_unfreeze", on_unfreeze },
	[STORM_POINT_ALLOC_MOVABLE]	= { "mm_page_alloc", on_alloc },
	[STORM_POINT_FREE]		= { "mm_page_free", on_free },
	[STORM_POINT_READ]		= { "page_ref_read_tp", on_read },
	[STORM_POINT_MARK]		= { "code_mark_tp", on_mark },
};

struct tracepoint_search {
	const char *name;
	struct tracepoint *found;
};

static void match_tracepoint(struct tracepoint *tracepoint, void *data)
{
	struct tracepoint_search *search = data;

	if (!strcmp(tracepoint->name, search->name))
		search->found = tracepoint;
}

#endif /* CONFIG_DEBUG_PAGE_REF */

/* Returns -ENOENT if the kernel has no such tracepoint. */
int storm_listen(enum storm_point point, const struct storm_listener *listener, bool on)
{
#ifdef CONFIG_DEBUG_PAGE_REF
	struct tracepoint_search search = { .name = probes[point].name };

	for_each_kernel_tracepoint(match_tracepoint, &search);
	if (search.found && on)
		return tracepoint_probe_register(search.found, probes[point].probe, (void *)listener);
	if (search.found)
		return tracepoint_probe_unregister(search.found, probes[point].probe, (void *)listener);
#endif
	return -ENOENT;
}

void storm_wait_for_probes(void)
{
	tracepoint_synchronize_unregister();
}

/*
 * Walks the frame pointers directly. The kernel's unwinder makes far more checks, and would take
 * most of the tracker's time. Returns false if the unwinder must be used.
 */
static bool follow_frame_pointers(const unsigned long *frame, unsigned long *frames)
{
	const unsigned long *end = task_stack_page(current) + THREAD_SIZE;

	if (!IS_ENABLED(CONFIG_X86_64) || !object_is_on_stack(frame))
		return false;

	for (int depth = 0; depth < STORM_STACK_DEPTH; depth++) {
		const unsigned long *caller = (void *)READ_ONCE_NOCHECK(frame[0]);

		/* An exception's frame pointer is odd, and one from user space is out of range. */
		if (caller <= frame || caller > end - 2 ||
		    !IS_ALIGNED((unsigned long)caller, sizeof(long)))
			break;
		frames[depth] = READ_ONCE_NOCHECK(caller[1]);
		frame = caller;
	}
	return true;
}

/* Fills zeroed @frames with the callers of the function that fired the tracepoint. */
void storm_hit_stack(const struct storm_hit *hit, unsigned long *frames)
{
#ifdef CONFIG_STACKTRACE
	/* The tracker's own frames come first. */
	unsigned long all[STORM_STACK_DEPTH + 8];
	unsigned int count, skip = 0;

	if (follow_frame_pointers(hit->frame, frames))
		return;

	count = stack_trace_save(all, ARRAY_SIZE(all), 0);
	while (skip < count && all[skip++] != hit->return_address)
		;
	memcpy(frames, all + skip, min(count - skip, STORM_STACK_DEPTH) * sizeof(*all));
#endif
}

/* Writes "function+0xoffset/0xsize" for a return address, and returns its length. */
int storm_symbol(char *buffer, unsigned long address)
{
	return scnprintf(buffer, STORM_SYMBOL_SIZE, "%pB", (void *)address);
}

void storm_print_error(const char *tag, int tag_length, const char *line, int length)
{
	pr_err("folio_storm: %.*s%.*s\n", tag_length, tag, length, line);
}

void storm_warn(const char *line, int length)
{
	WARN(true, "folio_storm: %.*s\n", length, line);
}
