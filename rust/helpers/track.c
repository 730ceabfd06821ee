// SPDX-License-Identifier: GPL-2.0
/* The helpers with which the tracker inspects any folio of the kernel, from any context. */

#include <linux/delay.h>
#include <linux/fs.h>
#include <linux/irqflags.h>
#include <linux/kthread.h>
#include <linux/memory.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/pagemap.h>
#include <linux/rcupdate.h>
#include <linux/smp.h>

/* rust/checker/track/mod.rs describes the fields. */
struct storm_view {
	int count;
	int accounted;
	int mapcount;
	unsigned int order;
	bool user;
	bool page_table;
	bool typed;
	bool exempt;
	bool anon;
	bool swap_cache;
	bool page_cache;
	bool private;
	bool locked;
	bool poisoned;
};

/*
 * Fills zeroed @view from a copy of the struct page, because the kernel's helpers warn if a page
 * changes while they read it.
 */
__storm_helper void storm_page_view(struct folio *live, struct storm_view *view)
{
	struct folio copy __uninitialized, *folio = &copy;
	struct page *page = (struct page *)&copy;
	bool hugetlb;

	/* The rules allow for a copy whose parts are from different moments. */
	*page = data_race(live->page);
	view->count = folio_ref_count(folio);
	if (PageTail(page)) {
		view->typed = true;
		return;
	}
	if (folio_test_large(folio)) {
		/* The first tail has the order and the mapcount. */
		page[1] = data_race(((struct page *)live)[1]);
	}

	hugetlb = folio_test_hugetlb(folio);
	view->order = folio_order(folio);
	view->exempt = folio_test_reserved(folio) || PageOffline(page);
	view->poisoned = PageHWPoison(page);
	view->page_table = PageTable(page);
	view->typed = page_has_type(page) && !hugetlb;
	/* A concurrent split can leave any value as the order in the copy. */
	if (view->typed || view->order > PUD_ORDER) {
		view->typed = true;
		return;
	}

	view->locked = folio_test_locked(folio);
	view->user = hugetlb || folio_test_lru(folio) || folio_test_swapbacked(folio) ||
		     (folio->mapping && (view->locked || folio_test_uptodate(folio)));
	view->mapcount = folio_mapcount(folio);
	view->accounted = view->user ? folio_expected_ref_count(folio) : view->mapcount;
	view->anon = folio_test_anon(folio);
	view->swap_cache = folio_test_swapcache(folio);
	view->page_cache = view->user && folio->mapping && !view->anon;
	view->private = view->user && folio_test_private(folio) && !view->anon;
}

__storm_helper struct folio *storm_page_head(struct folio *page)
{
	return page_folio(&page->page);
}

/* Waits for the frees that RCU defers, and drains each CPU's batches of references. */
void storm_drain_batches(void)
{
	rcu_barrier();
	storm_lru_drain_all();
}

static void sync_super(struct super_block *super, void *unused)
{
	sync_filesystem(super);
}

/*
 * Returns the type of the file system that caches the folio, with a reference to its module.
 * Returns NULL if the folio is not in a page cache.
 */
struct file_system_type *storm_page_file_system(struct folio *folio)
{
	struct file_system_type *type = NULL;

	if (!folio_try_get(folio))
		return NULL;
	/* The lock keeps the folio in its inode, and the inode keeps the file system. */
	if (page_folio(&folio->page) == folio && folio_test_lru(folio) && folio_trylock(folio)) {
		if (folio->mapping && !folio_test_anon(folio) && folio->mapping->host)
			type = folio->mapping->host->i_sb->s_type;
		if (type && !try_module_get(type->owner))
			type = NULL;
		folio_unlock(folio);
	}
	folio_put(folio);
	return type;
}

/* Syncs every file system of @type, and drops the reference from storm_page_file_system(). */
void storm_sync_file_systems(struct file_system_type *type)
{
	iterate_supers_type(type, sync_super, NULL);
	module_put(type->owner);
}

__storm_helper unsigned long storm_irq_save(void)
{
	unsigned long flags;

	local_irq_save(flags);
	return flags;
}

__storm_helper void storm_irq_restore(unsigned long flags)
{
	local_irq_restore(flags);
}

__storm_helper unsigned int storm_this_cpu(void)
{
	return raw_smp_processor_id();
}

__storm_helper bool storm_in_nmi(void)
{
	return in_nmi();
}

void storm_udelay(unsigned int microseconds)
{
	udelay(microseconds);
}

/* Unlike ktime_get_ns(), it may be called in an NMI. */
u64 storm_fast_now_ns(void)
{
	return ktime_get_mono_fast_ns();
}

void storm_task_name(char *name, size_t size)
{
	strscpy_pad(name, in_task() ? current->comm : "an interrupt", size);
}

unsigned long storm_total_pages(void)
{
	return totalram_pages();
}

struct task_struct *storm_kthread_run(int (*fn)(void *), void *data)
{
	return kthread_run(fn, data, "folio_storm/track");
}

bool storm_kthread_should_stop(void)
{
	return kthread_should_stop();
}

struct storm_hotplug {
	struct notifier_block block;
	void (*going_online)(const void *context, unsigned long pfn, unsigned long pages);
	const void *context;
};

static int notify_hotplug(struct notifier_block *block, unsigned long action, void *data)
{
	struct storm_hotplug *hotplug = container_of(block, struct storm_hotplug, block);
	struct memory_notify *range = data;

	if (action == MEM_GOING_ONLINE)
		hotplug->going_online(hotplug->context, range->start_pfn, range->nr_pages);
	return NOTIFY_OK;
}

int storm_hotplug_register(struct storm_hotplug *hotplug)
{
	hotplug->block.notifier_call = notify_hotplug;
	return register_memory_notifier(&hotplug->block);
}

void storm_hotplug_unregister(struct storm_hotplug *hotplug)
{
	unregister_memory_notifier(&hotplug->block);
}
