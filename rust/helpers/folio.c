// SPDX-License-Identifier: GPL-2.0
/* The running kernel's own folio functions, which are inline and so out of Rust's reach. */

#include <linux/gfp.h>
#include <linux/mm.h>

__storm_helper unsigned int storm_max_order(void)
{
	return min_t(unsigned int, PMD_ORDER, MAX_PAGE_ORDER);
}

__storm_helper long storm_available_pages(void)
{
	return si_mem_available();
}

__storm_helper bool storm_node_has_memory(unsigned int nid)
{
	return nid < nr_node_ids && node_state(nid, N_MEMORY);
}

__storm_helper unsigned long storm_node_free_pages(int nid)
{
	unsigned long pages = 0;

	for (int zone = 0; zone < MAX_NR_ZONES; zone++)
		pages += zone_page_state(&NODE_DATA(nid)->node_zones[zone], NR_FREE_PAGES);
	return pages;
}

/* A storm that does not fit is refused. It must not wake the OOM killer. */
__storm_helper struct folio *storm_folio_alloc(unsigned int order, int nid)
{
	gfp_t gfp = GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN;

	if (nid == NUMA_NO_NODE)
		return folio_alloc(gfp, order);
	return __folio_alloc_node(gfp | __GFP_THISNODE, order, nid);
}

__storm_helper void storm_folio_put(struct folio *folio)
{
	folio_put(folio);
}

__storm_helper void storm_folio_put_refs(struct folio *folio, int nr)
{
	folio_put_refs(folio, nr);
}

__storm_helper void storm_folios_put_refs(struct folio *folio, unsigned int nr)
{
	put_in_a_batch(folio, nr);
}

__storm_helper bool storm_put_page_testzero(struct folio *folio)
{
	return put_page_testzero(&folio->page);
}

/* The second half of folio_put(), for a caller that has dropped the last reference. */
__storm_helper void storm_folio_destroy(struct folio *folio)
{
	__folio_put(folio);
}

__storm_helper void *storm_folio_address(struct folio *folio)
{
	return folio_address(folio);
}

__storm_helper unsigned long storm_folio_nr_pages(struct folio *folio)
{
	return folio_nr_pages(folio);
}

/*
 * folio_put() does not say whether it freed. The allocator clears the flag when it has the folio
 * back, and @cookie tells us from a later owner who sets it again. Its low bits must be clear.
 */
__storm_helper void storm_folio_mark(struct folio *folio, unsigned long cookie)
{
	WRITE_ONCE(folio->lru.next, (void *)cookie);
	__set_bit(PG_owner_2, &folio->flags.f);
}

/* The page may have a new owner by now, or be a tail. Then the result is 0 or is not a cookie. */
__storm_helper unsigned long storm_folio_cookie(struct folio *folio)
{
	return test_bit(PG_owner_2, &folio->flags.f) ? (unsigned long)READ_ONCE(folio->lru.next) : 0;
}

__storm_helper bool storm_folio_remark(struct folio *folio, unsigned long old, unsigned long new)
{
	return cmpxchg(&folio->lru.next, (void *)old, (void *)new) == (void *)old;
}

__storm_helper void storm_folio_clear_private(struct folio *folio)
{
	folio->private = NULL;
}

__storm_helper int storm_folio_ref_count(struct folio *folio)
{
	return folio_ref_count(folio);
}

__storm_helper bool storm_folio_ref_try_add(struct folio *folio, int nr)
{
	return nr == 1 ? folio_try_get(folio) : folio_ref_try_add(folio, nr);
}

__storm_helper void storm_folio_ref_add(struct folio *folio, int nr)
{
	folio_ref_add(folio, nr);
}

__storm_helper void storm_folio_ref_sub(struct folio *folio, int nr)
{
	folio_ref_sub(folio, nr);
}

/*
 * Avoids the assertion in put_page_testzero(), which a race could trip and which costs time in a
 * benchmark.
 */
__storm_helper bool storm_folio_ref_sub_and_test(struct folio *folio, int nr)
{
	if (nr != 1)
		return folio_ref_sub_and_test(folio, nr);
#ifdef CONFIG_DEBUG_VM
	return page_ref_dec_and_test(&folio->page);
#else
	return put_page_testzero(&folio->page);
#endif
}

__storm_helper bool storm_folio_ref_freeze(struct folio *folio, int count)
{
	return folio_ref_freeze(folio, count);
}

__storm_helper void storm_folio_ref_unfreeze(struct folio *folio, int count)
{
	folio_ref_unfreeze(folio, count);
}

__storm_helper void storm_folio_set_count(struct folio *folio, int count)
{
	set_page_count(&folio->page, count);
}
