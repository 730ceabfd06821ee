// SPDX-License-Identifier: GPL-2.0
/* One block of pages for the tree's own functions to work on, and as much kernel as they need. */

#include <linux/mm.h>
#include <linux/sched.h>

#include "internal.h"

#include "boot.c"
#include "calls.c"

#define STORM_CPUS	17
#define STORM_PAGES	512
#define MEMMAP_SIZE	(STORM_PAGES * sizeof(struct page))

/* compound_head() may find a head by masking a tail's address, so the block has to be aligned. */
static char room[2 * MEMMAP_SIZE];
#define pages		((struct page *)ALIGN((unsigned long)room, MEMMAP_SIZE))

static char memory[STORM_PAGES][PAGE_SIZE] __aligned(PAGE_SIZE);
static struct task_struct tasks[STORM_CPUS];
/* So that the section exists. */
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

/* No page is charged to a cgroup, has an optimized memmap or is the huge zero page. */
struct static_key_true memory_cgrp_subsys_enabled_key;
struct static_key_false hugetlb_optimize_vmemmap_key;
struct folio *huge_zero_folio;

void *storm_current(void)
{
	return &tasks[storm_cpu()];
}

struct page *storm_memmap(bool end)
{
	return pages + end * STORM_PAGES;
}

unsigned long storm_sizeof_page(void)
{
	return sizeof(struct page);
}

void *storm_word(void)
{
	return &pages->_refcount;
}

unsigned long storm_per_cpu_size(void)
{
	return ALIGN(__stop_storm_per_cpu - __start_storm_per_cpu, SMP_CACHE_BYTES);
}

unsigned long storm_per_cpu_offset(int cpu)
{
	return __per_cpu_offset[cpu];
}

void storm_set_up(char *per_cpu)
{
	vmemmap_base = (unsigned long)pages;
	for (int cpu = 0; cpu < STORM_CPUS; cpu++, per_cpu += storm_per_cpu_size()) {
		memcpy(per_cpu, __start_storm_per_cpu, __stop_storm_per_cpu - __start_storm_per_cpu);
		__per_cpu_offset[cpu] = per_cpu - __start_storm_per_cpu;
	}
	/* No page has a type. */
	for (int i = 0; i < STORM_PAGES; i++)
		atomic_set(&pages[i]._mapcount, -1);
}

void storm_shape(unsigned int order)
{
	__ClearPageHead(pages);
	if (order)
		prep_compound_page(pages, order);
}

long storm_run(const char *name, size_t length, int n, unsigned int order, bool guard)
{
	return storm_call(name, length, (struct folio *)pages, n, order, guard);
}

void free_unref_folios(struct folio_batch *batch)
{
	for (int i = 0; i < folio_batch_count(batch); i++)
		storm_freed(&batch->folios[i]->page, folio_order(batch->folios[i]));
	folio_batch_reinit(batch);
}
