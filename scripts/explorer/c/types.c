// SPDX-License-Identifier: GPL-2.0
/*
 * Gives a folio a type, and stands in for the destructors of each type.
 *
 * userspace/ir.py makes the tree call the storm_ functions here in place of its own. Each checks
 * that it was given the right type of folio, at the right stage of the folio's teardown.
 */

#include <linux/hugetlb.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>

/* PageType in rust/text/race/block.rs */
enum storm_type {
	STORM_PLAIN_PAGE,
	STORM_LRU,
	STORM_CHARGED,
	STORM_PAGE_FRAG,
	STORM_HUGETLB,
	STORM_DEVICE,
	STORM_SLAB,
};

#define STORM_CGROUPS		2

/* The harness's own record of a folio, independent of what the tree does to its struct page. */
struct life {
	enum storm_type type;
	int cgroup;
	/* Each folio is the only entry of its own LRU list and its own deferred split queue. */
	struct list_head lru;
	struct list_head deferred;
	/* These are checked only for a neighbour. The Rust checker tracks the race's own page. */
	unsigned int order;
	int frees;
};

#define NEIGHBOUR_ORDER		2
#define NEIGHBOUR_SIZE		(2 * sizeof(struct page) << NEIGHBOUR_ORDER)

/* Another folio of a batch. It is on its caller's stack, so no other actor can see it. */
struct neighbour {
	struct page pages[1 << NEIGHBOUR_ORDER];
	struct life life;
	/* The number of references that the batch puts, and the number that must be left. */
	int puts;
	int left;
} __aligned(NEIGHBOUR_SIZE);

static struct life own_life;

#ifdef CONFIG_MEMCG
static struct mem_cgroup memcgs[STORM_CGROUPS];
static struct obj_cgroup objcgs[STORM_CGROUPS];
static struct mem_cgroup_per_node nodes[STORM_CPUS][STORM_CGROUPS];
#else
static struct {
	struct lruvec lruvec;
} nodes[STORM_CPUS][STORM_CGROUPS];
#endif

#ifdef CONFIG_NUMA
struct pglist_data *node_data[MAX_NUMNODES];
#endif

/* Returns NULL for a page that is neither the race's page nor a neighbour. */
static struct life *life_of(struct page *page)
{
	unsigned long address = (unsigned long)page;

	if (page == first_page)
		return &own_life;
	if (address - (unsigned long)__builtin_frame_address(0) > SZ_128K)
		return NULL;
	return address % NEIGHBOUR_SIZE ? NULL : &((struct neighbour *)page)->life;
}

static void link_with(struct list_head *one, struct list_head *other)
{
	*one = (struct list_head){ other, other };
	*other = (struct list_head){ one, one };
}

static void unlink_entry(struct list_head *entry)
{
	link_with(entry->next, entry->next);
	link_with(entry, entry);
}

static bool is_linked(const struct list_head *head)
{
	return head->next != head;
}

static bool is_charged(struct page *page)
{
#ifdef CONFIG_MEMCG
	return page->memcg_data;
#else
	return false;
#endif
}

/*
 * Charges the page to @cgroup, or uncharges it if @cgroup is negative. Older trees expect a
 * mem_cgroup pointer in memcg_data, but never follow it here.
 */
static void charge(struct page *page, int cgroup)
{
#ifdef CONFIG_MEMCG
	page->memcg_data = cgroup < 0 ? 0 : (unsigned long)&objcgs[cgroup];
#endif
}

static void set_up_cgroups(void)
{
#ifdef CONFIG_MEMCG
	for (int cgroup = 0; cgroup < STORM_CGROUPS; cgroup++) {
		objcgs[cgroup].memcg = &memcgs[cgroup];
		charge(first_page, cgroup);
		for (int cpu = 0; cpu < STORM_CPUS; cpu++)
			nodes[cpu][cgroup].memcg = folio_memcg((struct folio *)first_page);
	}
	charge(first_page, -1);
#endif
}

static void put_on_the_lru(struct folio *folio, struct life *life)
{
	folio_set_lru(folio);
	/* The last put has to clear each of these. */
	if (life->cgroup)
		folio_set_unevictable(folio);
	else
		folio_set_active(folio);
	link_with(&folio->lru, &life->lru);
#ifdef CONFIG_TRANSPARENT_HUGEPAGE
	if (life->order > 1) {
		folio_set_large_rmappable(folio);
		link_with(&folio->_deferred_list, &life->deferred);
	}
#endif
}

/* Undoes give_type(), and leaves alone any state that a protocol may keep in the page. */
static void take_type(struct page *page, struct life *life)
{
	struct folio *folio = (struct folio *)page;

#ifdef CONFIG_TRANSPARENT_HUGEPAGE
	if (life->type == STORM_LRU && life->order > 1)
		folio_clear_large_rmappable(folio);
#endif
	__ClearPageHead(page);
	if (life->type == STORM_LRU) {
		folio_clear_lru(folio);
		folio_clear_active(folio);
		folio->lru = (struct list_head){};
	}
	if (life->type == STORM_DEVICE)
		set_page_zone(page, 0);
	charge(page, -1);
}

static void give_type(struct page *page, struct life *life, unsigned int order,
		      enum storm_type type, int cgroup)
{
	*life = (struct life){ .type = type, .cgroup = cgroup, .order = order };
	link_with(&life->lru, &life->lru);
	link_with(&life->deferred, &life->deferred);
	page->page_type = UINT_MAX;
	if (order)
		prep_compound_page(page, order);

	if (type == STORM_LRU)
		put_on_the_lru((struct folio *)page, life);
	if ((type == STORM_LRU || type == STORM_CHARGED) && !mem_cgroup_disabled())
		charge(page, cgroup);
	if (type == STORM_SLAB)
		page->page_type = (unsigned int)PGTY_slab << 24;
#ifdef CONFIG_HUGETLB_PAGE
	if (type == STORM_HUGETLB)
		page->page_type = (unsigned int)PGTY_hugetlb << 24;
#else
	if (type == STORM_HUGETLB)
		life->type = STORM_PLAIN_PAGE;
#endif
#ifdef CONFIG_ZONE_DEVICE
	if (type == STORM_DEVICE)
		set_page_zone(page, ZONE_DEVICE);
#else
	if (type == STORM_DEVICE)
		life->type = STORM_PLAIN_PAGE;
#endif
}

static spinlock_t *lru_lock(int cpu, int cgroup)
{
	return &nodes[cpu][cgroup].lruvec.lru_lock;
}

/* The stand-ins for locks use only the first word. */
static bool is_locked(spinlock_t *lock)
{
	return *(u32 *)lock;
}

static bool holds_an_lru_lock(void)
{
	for (int cgroup = 0; cgroup < STORM_CGROUPS; cgroup++) {
		if (is_locked(lru_lock(storm_cpu(), cgroup)))
			return true;
	}
	return false;
}

static void judge_teardown(struct folio *folio)
{
	if (folio_ref_count(folio))
		storm_found(STORM_WRONG_DESTRUCTOR,
			    "the code began to free a folio that was still held");
}

static void record_free(struct page *page, unsigned int order)
{
	struct life *life = life_of(page);

	if (!life || life == &own_life)
		storm_freed(page, order);
	else if (life->frees++)
		storm_found(STORM_DOUBLE_FREE, "another folio of the batch was freed twice");
	else if (((struct neighbour *)page)->left)
		storm_found(STORM_LOST_REFERENCE,
			    "another folio of the batch was freed under a holder");
	else if (order != life->order)
		storm_found(STORM_WRONG_DESTRUCTOR,
			    "another folio of the batch was freed with the wrong order");
}

static void judge_for_the_allocator(struct folio *folio, struct life *life)
{
	const enum storm_kind kind = STORM_WRONG_DESTRUCTOR;

	if (life->type == STORM_HUGETLB)
		storm_found(kind, "a hugetlb folio went to the allocator, not to free_huge_folio()");
	else if (life->type == STORM_DEVICE)
		storm_found(kind, "a device folio went to the allocator, not to its driver");
	else if (life->type == STORM_SLAB)
		storm_found(kind, "a slab went to the page allocator");
	else if (is_linked(&life->lru))
		storm_found(kind, "a folio went to the allocator while it was on the LRU");
	else if (life->type == STORM_LRU &&
		 (folio_test_lru(folio) || folio_test_active(folio) || folio_test_unevictable(folio)))
		storm_found(kind, "a folio went to the allocator with the flags of the LRU set");
	else if (is_linked(&life->deferred))
		storm_found(kind, "a folio went to the allocator while it was queued for a split");
	else if (is_charged(&folio->page))
		storm_found(kind, "a folio went to the allocator while it was charged to a cgroup");
}

void storm_free_to_allocator(struct page *page, unsigned int order)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(page);

	if (life && life->type != STORM_PLAIN_PAGE)
		judge_for_the_allocator((struct folio *)page, life);
	record_free(page, order);
	storm_step_back(was_aside);
}

/*
 * Stands in for the hugetlb and device destructors. Both take locks of their own, and a driver's
 * may do anything, so neither may be called under an lru_lock.
 */
static void free_by_type(struct folio *folio, enum storm_type type)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(&folio->page);

	if (life && life->type != type && type == STORM_HUGETLB)
		storm_found(STORM_WRONG_DESTRUCTOR,
			    "free_huge_folio() got a folio of another type");
	else if (life && life->type != type)
		storm_found(STORM_WRONG_DESTRUCTOR,
			    "a device's destructor got another type of folio");
	else if (holds_an_lru_lock())
		storm_found(STORM_MISUSE, "a hugetlb or device folio was freed under an lru_lock");
	record_free(&folio->page, life ? life->order : 0);
	storm_step_back(was_aside);
}

void storm_free_huge_folio(struct folio *folio)
{
	free_by_type(folio, STORM_HUGETLB);
}

void storm_free_device_folio(struct folio *folio)
{
	free_by_type(folio, STORM_DEVICE);
}

void storm_uncharge(struct folio *folio)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(&folio->page);

	if (life && is_charged(&folio->page)) {
		judge_teardown(folio);
		/* The cgroup says which lock protects each of those lists. */
		if (is_linked(&life->lru) || is_linked(&life->deferred))
			storm_found(STORM_WRONG_DESTRUCTOR,
				    "the code uncharged a folio that was on the LRU or queued for a split");
		charge(&folio->page, -1);
	}
	storm_step_back(was_aside);
}

void storm_uncharge_batch(struct folio_batch *batch)
{
	for (int i = 0; i < batch->nr; i++)
		storm_uncharge(batch->folios[i]);
}

bool storm_unqueue_split(struct folio *folio)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(&folio->page);
	bool queued = life && is_linked(&life->deferred);

	if (queued) {
		judge_teardown(folio);
		unlink_entry(life->deferred.next);
	}
	storm_step_back(was_aside);
	return queued;
}

/* Each CPU has lruvecs of its own, since no race has two folios that are on one list. */
struct lruvec *storm_lock_lruvec(struct folio *folio, unsigned long *flags)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(&folio->page);
	struct lruvec *lruvec = &nodes[storm_cpu()][life ? life->cgroup : 0].lruvec;

	if (holds_an_lru_lock())
		storm_found(STORM_MISUSE,
			    "the code took an lru_lock while it held one, which can deadlock");
	*flags = storm_set_irq_flags(0);
	*(u32 *)&lruvec->lru_lock = 1;
	storm_step_back(was_aside);
	return lruvec;
}

void storm_del_from_lru(struct lruvec *lruvec, struct folio *folio)
{
	bool was_aside = storm_step_aside();
	struct life *life = life_of(&folio->page);

	if (!life || !is_linked(&life->lru)) {
		storm_found(STORM_WRONG_DESTRUCTOR,
			    "a folio was taken off the LRU, but was not on it");
	} else {
		judge_teardown(folio);
		if (!lruvec || !is_locked(&lruvec->lru_lock) ||
		    (is_charged(&folio->page) && lruvec != &nodes[storm_cpu()][life->cgroup].lruvec))
			storm_found(STORM_MISUSE,
				    "a folio was taken off the LRU without its lru_lock");
		/* The real function goes by these flags to find the list. */
		if (!folio_test_active(folio) && !folio_test_unevictable(folio))
			storm_found(STORM_WRONG_DESTRUCTOR,
				    "a folio's LRU flags were cleared before it was taken off its list");
		unlink_entry(life->lru.next);
	}
	storm_step_back(was_aside);
}

/* The real function does nothing else to the folios that their holders could observe. */
void free_unref_folios(struct folio_batch *batch)
{
	for (int i = 0; i < folio_batch_count(batch); i++)
		storm_free_to_allocator(&batch->folios[i]->page, folio_order(batch->folios[i]));
	folio_batch_reinit(batch);
}
