// SPDX-License-Identifier: GPL-2.0
/* Provides one block of pages for the tree's functions, and the kernel state that they need. */

#include <linux/mm.h>
#include <linux/sched.h>

#include "internal.h"

#include "hooks.h"

#include "boot.c"
#include "calls.c"

#define STORM_CPUS	17
#define STORM_PAGES	512
#define MEMMAP_SIZE	(STORM_PAGES * sizeof(struct page))

/* compound_head() may find a head by masking a tail's address, so the block has to be aligned. */
static char room[2 * MEMMAP_SIZE];
#define first_page	((struct page *)ALIGN((unsigned long)room, MEMMAP_SIZE))

/* How a race makes a call. src/tree/mod.rs fills it in. */
struct storm_how {
	/* The size of the batch, the index of the race's page, and whether entries may be NULL. */
	u8 size;
	u8 at;
	bool holes;
	/* The call is to the race's helper, whose signature must agree with the next two fields. */
	bool helper;
	bool has_result;
	bool counted;
};

#include "types.c"
#include "batches.c"
#include "helpers.c"

static char memory[STORM_PAGES][PAGE_SIZE] __aligned(PAGE_SIZE);
static struct task_struct tasks[STORM_CPUS];
/* This makes the per-CPU section exist even if the tree adds nothing to it. */
DEFINE_PER_CPU(long, storm_unused);

/* The block is at PFN 0. */
unsigned long vmemmap_base;
unsigned long page_offset_base = (unsigned long)memory;
unsigned long phys_base;
unsigned long max_pfn = STORM_PAGES;
unsigned long __per_cpu_offset[NR_CPUS];
unsigned int nr_cpu_ids = STORM_CPUS;
struct cpumask __cpu_possible_mask = { { BIT(STORM_CPUS) - 1 } };
struct cpumask __cpu_online_mask = { { BIT(STORM_CPUS) - 1 } };

/* Cgroups are in use, and no page has an optimized memmap. */
DEFINE_STATIC_KEY_TRUE(memory_cgrp_subsys_enabled_key);
DEFINE_STATIC_KEY_FALSE(hugetlb_optimize_vmemmap_key);

int storm_preempt_count(void)
{
	if (storm_mode() & STORM_HARDIRQ)
		return HARDIRQ_OFFSET;
	return storm_mode() & STORM_SOFTIRQ ? SOFTIRQ_OFFSET : 0;
}

void *storm_current(void)
{
	return &tasks[storm_cpu()];
}

struct page *storm_memmap(bool end)
{
	return first_page + end * STORM_PAGES;
}

unsigned long storm_sizeof_page(void)
{
	return sizeof(struct page);
}

void *storm_word(void)
{
	return &first_page->_refcount;
}

unsigned long storm_per_cpu_size(void)
{
	return ALIGN(__stop_storm_per_cpu - __start_storm_per_cpu, SMP_CACHE_BYTES);
}

unsigned long storm_per_cpu_offset(int cpu)
{
	return __per_cpu_offset[cpu];
}

/*
 * The fixtures are the memory that the explorer saves with each state, apart from the shared words:
 * the first three struct pages, the page's struct life, and each lru_lock.
 */
unsigned long storm_fixtures(void)
{
	return 2 + STORM_CPUS * STORM_CGROUPS;
}

void *storm_fixture(int number)
{
	if (number < 2)
		return number ? (void *)&own_life : first_page;
	return lru_lock((number - 2) / STORM_CGROUPS, (number - 2) % STORM_CGROUPS);
}

unsigned long storm_fixture_size(int number)
{
	if (number < 2)
		return number ? sizeof(own_life) : 3 * sizeof(struct page);
	return sizeof(u32);
}

void storm_set_up(char *per_cpu)
{
	vmemmap_base = (unsigned long)first_page;
	for (int cpu = 0; cpu < STORM_CPUS; cpu++, per_cpu += storm_per_cpu_size()) {
		memcpy(per_cpu, __start_storm_per_cpu, __stop_storm_per_cpu - __start_storm_per_cpu);
		__per_cpu_offset[cpu] = per_cpu - __start_storm_per_cpu;
	}
	for (int i = 0; i < STORM_PAGES; i++)
		first_page[i].page_type = UINT_MAX;
	set_up_cgroups();
	give_type(first_page, &own_life, 0, STORM_PLAIN_PAGE, 0);
	zero_pages->page_type = UINT_MAX;
	zero_pages->_refcount.counter = ZERO_FOLIO_WORD;
}

void storm_shape(unsigned int order, enum storm_type type)
{
	take_type(first_page, &own_life);
	give_type(first_page, &own_life, order, type, 0);
}

long storm_run(const char *name, size_t length, int n, unsigned int order, bool guard,
	       struct storm_how how)
{
	struct folio *folio = (struct folio *)first_page;
	unsigned long flags = storm_irq_flags();
	long result;

	if (how.helper)
		result = call_a_helper(name, length, folio, n, how);
	else if (how.size)
		result = call_with_a_batch(name, length, folio, n, how);
	else
		result = storm_call(name, length, folio, n, order, guard);

	if (holds_an_lru_lock())
		storm_found(STORM_LEAK, "the call returned with an lru_lock held");
	else if (storm_irq_flags() != flags)
		storm_found(STORM_MISUSE,
			    "the call returned without restoring the interrupt state");
	return result;
}
