// SPDX-License-Identifier: GPL-2.0
/* The loops that `bench ops` times. They are C so that the tree's functions are inlined in them. */

#include <linux/mm.h>
#include <linux/sched.h>

#include "internal.h"

#include "boot.c"
#include "fallbacks.h"
#include "ops.h"

#define BATCH	16

static DEFINE_PER_CPU(unsigned long, frees);

/* This is called where a freed page would enter the allocator. */
void storm_freed(const void *page, unsigned int order)
{
	this_cpu_inc(frees);
}

unsigned long storm_take_frees(void)
{
	unsigned long count = this_cpu_read(frees);

	this_cpu_write(frees, 0);
	return count;
}

void storm_prepare(struct folio *folio, bool frozen)
{
	memset(folio, 0, sizeof(*folio));
	/* The page has no type. */
	atomic_set(&folio->page._mapcount, -1);
	init_page_count(&folio->page);
	if (frozen)
		(void)folio_ref_freeze(folio, 1);
}

int storm_count(struct folio *folio)
{
	return folio_ref_count(folio);
}

static unsigned long hot(struct folio *folio, unsigned long n)
{
	return storm_repeat(n, folio_try_get(folio), folio_put(folio));
}

static unsigned long batch(struct folio *folio, unsigned long n)
{
	return storm_repeat(n, folio_ref_try_add(folio, BATCH), folio_put_refs(folio, BATCH));
}

static unsigned long last_put(struct folio *folio, unsigned long n)
{
	return storm_repeat(n, (folio_put(folio), true), set_page_refcounted(&folio->page));
}

static unsigned long failed_get(struct folio *folio, unsigned long n)
{
	return storm_repeat(n, !folio_try_get(folio), (void)0);
}

static unsigned long freeze(struct folio *folio, unsigned long n)
{
	return storm_repeat(n, folio_ref_freeze(folio, 1), folio_ref_unfreeze(folio, 1));
}

/*
 * In the order of `Workload` in src/ops/mod.rs. This object is linked in many times, and the
 * section collects the loops of every copy.
 */
void *storm_loops[] __section("storm_placed") __aligned(8) = {
	hot, batch, last_put, failed_get, freeze
};

void *storm_placements(bool end)
{
	return end ? __stop_storm_placed : __start_storm_placed;
}

/*
 * Each thread acts as a CPU, and makes the real per-CPU accesses: userbench points the thread's GS
 * base at that CPU's offset.
 */

DEFINE_PER_CPU_CACHE_HOT(struct task_struct *, current_task);
DEFINE_PER_CPU_CACHE_HOT(unsigned long, __preempt_count) = PREEMPT_ENABLED;
DEFINE_PER_CPU_CACHE_HOT(unsigned long, this_cpu_off);
DEFINE_PER_CPU_CACHE_HOT(int, cpu_number);
unsigned long __per_cpu_offset[NR_CPUS];
unsigned int nr_cpu_ids;
struct cpumask __cpu_possible_mask, __cpu_online_mask;

void *storm_cpu_start(void)
{
	return __start_storm_per_cpu;
}

unsigned long storm_cpu_size(void)
{
	return PAGE_ALIGN(__stop_storm_per_cpu - __start_storm_per_cpu) +
	       PAGE_ALIGN(sizeof(struct task_struct));
}

/* Adds a CPU and returns its offset. @area must be storm_cpu_size() bytes of zeroes. */
unsigned long storm_add_cpu(char *area)
{
	size_t size = __stop_storm_per_cpu - __start_storm_per_cpu;
	unsigned int cpu = nr_cpu_ids++;

	memcpy(area, __start_storm_per_cpu, size);
	__per_cpu_offset[cpu] = area - __start_storm_per_cpu;
	per_cpu(current_task, cpu) = (void *)area + PAGE_ALIGN(size);
	per_cpu(this_cpu_off, cpu) = __per_cpu_offset[cpu];
	per_cpu(cpu_number, cpu) = cpu;
	__cpumask_set_cpu(cpu, &__cpu_possible_mask);
	__cpumask_set_cpu(cpu, &__cpu_online_mask);
	return __per_cpu_offset[cpu];
}

/* Stand-ins for the rest of the kernel. Weak, so that a call of one stays a call. */

__weak int _printk(const char *format, ...)
{
	return 0;
}

#ifdef CONFIG_PREEMPT_RCU
__weak void __rcu_read_lock(void)
{
	current->rcu_read_lock_nesting++;
}

__weak void __rcu_read_unlock(void)
{
	current->rcu_read_lock_nesting--;
}
#endif
