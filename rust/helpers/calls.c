// SPDX-License-Identifier: GPL-2.0
/*
 * Calls the kernel functions that a race can name. A replay runs this in the kernel, and the
 * explorer runs it in user space.
 */

#include <linux/folio_batch.h>
#include <linux/mm.h>
#include <linux/page_frag_cache.h>
#include <linux/string.h>

#include "fallbacks.h"

#ifndef __storm_helper
#define __storm_helper
#endif

static inline struct folio_batch *batch_of(struct folio *folio, struct folio_batch *batch)
{
	folio_batch_init(batch);
	folio_batch_add(batch, folio);
	return batch;
}

static inline void put_in_a_batch(struct folio *folio, unsigned int n)
{
	struct folio_batch batch;

	folios_put_refs(batch_of(folio, &batch), &n);
}

/* A function that takes any page of a folio is given a tail, so that it must find the head. */
static inline struct page *any_page(struct folio *folio)
{
	return folio_page(folio, folio_test_large(folio));
}

/* Writes the entries of release_pages() that stand for @n references, and returns how many. */
static inline int encode_refs(struct encoded_page **to, struct page *page, unsigned long flags,
			      unsigned int n)
{
	if (n == 1) {
		to[0] = encode_page(page, flags);
		return 1;
	}
	to[0] = encode_page(page, flags | ENCODED_PAGE_BIT_NR_PAGES_NEXT);
	to[1] = encode_nr_pages(n);
	return 2;
}

static inline void release_refs(struct folio *folio, unsigned int n)
{
#ifdef HAVE_release_pages
	struct encoded_page *encoded[2];

	release_pages(encoded, encode_refs(encoded, any_page(folio), 0, n));
#else
	folio_put_refs(folio, n);
#endif
}

/* Does a checked get as a caller would that tests the limit itself. */
static inline bool get_below_the_limit(struct folio *folio)
{
#ifdef HAVE_folio_ref_count_over_limit
	if (!folio_ref_count(folio) || folio_ref_count_over_limit(folio))
		return false;
	folio_get(folio);
	return true;
#else
	return folio_get_checked(folio);
#endif
}

#define NAMED(text)	(length == sizeof(text) - 1 && !strncmp(name, text, length))

/**
 * storm_call() - call one of the tree's functions
 * @name: The function's name, which need not end in a NUL.
 * @length: The length of @name.
 * @folio: The folio to call the function on.
 * @n: The number of references, if the function takes one.
 * @order: The order that the caller takes the page to have.
 * @guard: Fail without the call if the page is dead. A raw value of 0 does not mean dead in every
 *         protocol, so the function is still called for that value.
 *
 * Return: The count, or 1 for true, or 0. -ENOENT for an unknown name.
 */
__storm_helper long storm_call(const char *name, size_t length, struct folio *folio, int n,
			       unsigned int order, bool guard)
{
	struct page *page = &folio->page;
	struct folio_batch batch;

	if (guard && atomic_read_acquire(&folio->_refcount) && !folio_ref_count(folio))
		return 0;

	if (NAMED("folio_try_get"))
		return !!folio_try_get(folio);
	if (NAMED("folio_ref_try_add"))
		return !!folio_ref_try_add(folio, n);
	if (NAMED("get_page_unless_zero"))
		return !!get_page_unless_zero(page);
	if (NAMED("folio_get_nontail_page"))
		return folio_get_nontail_page(page) == folio;
	if (NAMED("folio_ref_add_unless_zero"))
		return !!folio_ref_add_unless_zero(folio, n);
	if (NAMED("page_ref_add_unless_zero"))
		return !!page_ref_add_unless_zero(page, n);
	if (NAMED("folio_get_checked"))
		return !!folio_get_checked(folio);
	if (NAMED("try_get_page"))
		return !!try_get_page(any_page(folio));
	if (NAMED("folio_ref_count_over_limit"))
		return get_below_the_limit(folio);
	if (NAMED("put_page_testzero"))
		return !!put_page_testzero(page);
	if (NAMED("folio_put_testzero"))
		return !!folio_put_testzero(folio);
	if (NAMED("page_ref_dec_and_test"))
		return !!page_ref_dec_and_test(page);
	if (NAMED("folio_ref_dec_and_test"))
		return !!folio_ref_dec_and_test(folio);
	if (NAMED("page_ref_sub_and_test"))
		return !!page_ref_sub_and_test(page, n);
	if (NAMED("folio_ref_sub_and_test"))
		return !!folio_ref_sub_and_test(folio, n);
	if (NAMED("folio_ref_freeze"))
		return !!folio_ref_freeze(folio, n);
	if (NAMED("page_ref_freeze"))
		return !!page_ref_freeze(page, n);
	if (NAMED("folio_ref_count"))
		return (unsigned int)folio_ref_count(folio);
	if (NAMED("page_ref_count"))
		return (unsigned int)page_ref_count(page);
	if (NAMED("page_count"))
		return (unsigned int)page_count(any_page(folio));
	if (NAMED("folio_ref_inc_return"))
		return (unsigned int)folio_ref_inc_return(folio);
	if (NAMED("page_ref_inc_return"))
		return (unsigned int)page_ref_inc_return(page);
	if (NAMED("folio_ref_dec_return"))
		return (unsigned int)folio_ref_dec_return(folio);
	if (NAMED("page_ref_dec_return"))
		return (unsigned int)page_ref_dec_return(page);
	if (NAMED("folio_ref_sub_return"))
		return (unsigned int)folio_ref_sub_return(folio, n);

	if (NAMED("folio_ref_inc"))
		folio_ref_inc(folio);
	else if (NAMED("folio_ref_add"))
		folio_ref_add(folio, n);
	else if (NAMED("folio_get"))
		folio_get(folio);
	else if (NAMED("get_page"))
		get_page(any_page(folio));
	else if (NAMED("page_ref_inc"))
		page_ref_inc(page);
	else if (NAMED("page_ref_add"))
		page_ref_add(page, n);
	else if (NAMED("folio_put"))
		folio_put(folio);
	else if (NAMED("folio_put_refs"))
		folio_put_refs(folio, n);
	else if (NAMED("put_page"))
		put_page(any_page(folio));
	else if (NAMED("folios_put_refs"))
		put_in_a_batch(folio, n);
	else if (NAMED("folios_put"))
		folios_put(batch_of(folio, &batch));
	else if (NAMED("release_pages"))
		release_refs(folio, n);
	else if (NAMED("__free_pages"))
		__free_pages(page, order);
	else if (NAMED("page_frag_free"))
		page_frag_free(page_address(any_page(folio)));
	else if (NAMED("__page_frag_cache_drain"))
		__page_frag_cache_drain(page, n);
	else if (NAMED("folio_ref_dec"))
		folio_ref_dec(folio);
	else if (NAMED("folio_ref_sub"))
		folio_ref_sub(folio, n);
	else if (NAMED("page_ref_dec"))
		page_ref_dec(page);
	else if (NAMED("page_ref_sub"))
		page_ref_sub(page, n);
	else if (NAMED("folio_ref_unfreeze"))
		folio_ref_unfreeze(folio, n);
	else if (NAMED("page_ref_unfreeze"))
		page_ref_unfreeze(page, n);
	else if (NAMED("set_page_count"))
		set_page_count(page, n);
	else if (NAMED("folio_set_count"))
		folio_set_count(folio, n);
	else if (NAMED("init_page_count"))
		init_page_count(page);
	else if (NAMED("set_page_refcounted"))
		set_page_refcounted(page);
	else if (NAMED("set_pages_refcounted"))
		set_pages_refcounted(page, 1);
	else
		return -ENOENT;
	return 0;
}
