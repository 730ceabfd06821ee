/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Patches rename and remove mm's helpers. This file defines each helper that the tree lacks in
 * terms of those that it has. If a whole family of helpers is gone, the compiler's error names the
 * last one that was tried.
 */
#ifndef _STORM_FALLBACKS_H
#define _STORM_FALLBACKS_H

#include <linux/mm.h>
#include <linux/page_frag_cache.h>

/* probe.sh generates this header, with a HAVE_ macro for each helper that the tree has. */
#include <storm_probed.h>

/* A speculative get */
#if !defined(HAVE_page_ref_add_unless_zero) && defined(HAVE_page_ref_add_unless_frozen)
#define page_ref_add_unless_zero(p, n)	page_ref_add_unless_frozen(p, n)
#elif !defined(HAVE_page_ref_add_unless_zero)
#define page_ref_add_unless_zero(p, n)	folio_ref_try_add((struct folio *)(p), n)
#endif
#if !defined(HAVE_folio_ref_add_unless_zero) && defined(HAVE_folio_ref_add_unless_frozen)
#define folio_ref_add_unless_zero(f, n)	folio_ref_add_unless_frozen(f, n)
#elif !defined(HAVE_folio_ref_add_unless_zero)
#define folio_ref_add_unless_zero(f, n)	page_ref_add_unless_zero(&(f)->page, n)
#endif
#ifndef HAVE_folio_ref_try_add
#define folio_ref_try_add(f, n)		folio_ref_add_unless_zero(f, n)
#endif
#ifndef HAVE_folio_try_get
#define folio_try_get(f)		folio_ref_try_add(f, 1)
#endif
#if !defined(HAVE_get_page_unless_zero) && defined(HAVE_get_page_unless_frozen)
#define get_page_unless_zero(p)		get_page_unless_frozen(p)
#elif !defined(HAVE_get_page_unless_zero)
#define get_page_unless_zero(p)		folio_try_get((struct folio *)(p))
#endif
#ifndef HAVE_folio_get_nontail_page
#define folio_get_nontail_page(p)	(get_page_unless_zero(p) ? (struct folio *)(p) : NULL)
#endif

/* A plain get */
#ifndef HAVE_page_ref_add
#define page_ref_add(p, n)		folio_ref_add((struct folio *)(p), n)
#endif
#ifndef HAVE_folio_ref_add
#define folio_ref_add(f, n)		page_ref_add(&(f)->page, n)
#endif
#ifndef HAVE_page_ref_inc
#define page_ref_inc(p)			page_ref_add(p, 1)
#endif
#ifndef HAVE_folio_ref_inc
#define folio_ref_inc(f)		page_ref_inc(&(f)->page)
#endif
#ifndef HAVE_folio_get
#define folio_get(f)			folio_ref_inc(f)
#endif
#ifndef HAVE_get_page
#define get_page(p)			folio_get(page_folio(p))
#endif
#if !defined(HAVE_try_get_page) && defined(HAVE_folio_get_checked)
#define try_get_page(p)			folio_get_checked(page_folio(p))
#elif !defined(HAVE_try_get_page)
#define try_get_page(p)			folio_try_get(page_folio(p))
#endif
#ifndef HAVE_folio_get_checked
#define folio_get_checked(f)		try_get_page(&(f)->page)
#endif
/* calls.c asks about HAVE_folio_ref_count_over_limit and HAVE_release_pages. */

/* A put */
#ifndef HAVE_page_ref_sub_and_test
#define page_ref_sub_and_test(p, n)	folio_ref_sub_and_test((struct folio *)(p), n)
#endif
#ifndef HAVE_folio_ref_sub_and_test
#define folio_ref_sub_and_test(f, n)	page_ref_sub_and_test(&(f)->page, n)
#endif
#ifndef HAVE_page_ref_dec_and_test
#define page_ref_dec_and_test(p)	page_ref_sub_and_test(p, 1)
#endif
#ifndef HAVE_folio_ref_dec_and_test
#define folio_ref_dec_and_test(f)	page_ref_dec_and_test(&(f)->page)
#endif
#if !defined(HAVE_put_page_testzero) && defined(HAVE_put_page_testfrozen)
#define put_page_testzero(p)		put_page_testfrozen(p)
#elif !defined(HAVE_put_page_testzero)
#define put_page_testzero(p)		page_ref_dec_and_test(p)
#endif
#ifndef HAVE_folio_put_testzero
#define folio_put_testzero(f)		put_page_testzero(&(f)->page)
#endif
#ifndef HAVE_folio_put_refs
#define folio_put_refs(f, n)		(folio_ref_sub_and_test(f, n) ? __folio_put(f) : (void)0)
#endif
#ifndef HAVE_put_page
#define put_page(p)			folio_put(page_folio(p))
#endif
#ifndef HAVE_folios_put
#define folios_put(batch)		folios_put_refs(batch, NULL)
#endif
#ifndef HAVE___page_frag_cache_drain
#define __page_frag_cache_drain(p, n)	folio_put_refs((struct folio *)(p), n)
#endif
#ifndef HAVE_page_frag_free
#define page_frag_free(address)		put_page(virt_to_page(address))
#endif

/* A put that is not the last */
#if !defined(HAVE_page_ref_sub) && defined(HAVE_folio_ref_sub)
#define page_ref_sub(p, n)		folio_ref_sub((struct folio *)(p), n)
#elif !defined(HAVE_page_ref_sub)
#define page_ref_sub(p, n)		((void)page_ref_sub_and_test(p, n))
#endif
#ifndef HAVE_folio_ref_sub
#define folio_ref_sub(f, n)		page_ref_sub(&(f)->page, n)
#endif
#ifndef HAVE_page_ref_dec
#define page_ref_dec(p)			page_ref_sub(p, 1)
#endif
#ifndef HAVE_folio_ref_dec
#define folio_ref_dec(f)		page_ref_dec(&(f)->page)
#endif

/*
 * A _return form cannot be built from the other helpers, because none of them returns the new
 * count. Its fallback returns STORM_NO_COUNT, and a race skips the lines that need the count.
 */
#define STORM_NO_COUNT			0x8badc0de
#define storm_uncounted(change)							\
({										\
	smp_mb(); /* The forms that return the count are fully ordered. */	\
	change;									\
	smp_mb(); /* As above. */						\
	STORM_NO_COUNT;								\
})
#ifndef HAVE_page_ref_inc_return
#define page_ref_inc_return(p)		storm_uncounted(page_ref_inc(p))
#endif
#ifndef HAVE_folio_ref_inc_return
#define folio_ref_inc_return(f)		page_ref_inc_return(&(f)->page)
#endif
#ifndef HAVE_page_ref_dec_return
#define page_ref_dec_return(p)		storm_uncounted(page_ref_dec(p))
#endif
#ifndef HAVE_folio_ref_dec_return
#define folio_ref_dec_return(f)		page_ref_dec_return(&(f)->page)
#endif
#ifndef HAVE_folio_ref_sub_return
#define folio_ref_sub_return(f, n)	storm_uncounted(folio_ref_sub(f, n))
#endif

/* Freezing */
#ifndef HAVE_page_ref_freeze
#define page_ref_freeze(p, n)		folio_ref_freeze((struct folio *)(p), n)
#endif
#ifndef HAVE_folio_ref_freeze
#define folio_ref_freeze(f, n)		page_ref_freeze(&(f)->page, n)
#endif
#ifndef HAVE_page_ref_unfreeze
#define page_ref_unfreeze(p, n)		folio_ref_unfreeze((struct folio *)(p), n)
#endif
#ifndef HAVE_folio_ref_unfreeze
#define folio_ref_unfreeze(f, n)	page_ref_unfreeze(&(f)->page, n)
#endif

/* The count */
#if !defined(HAVE_set_page_count) && defined(HAVE_folio_set_count)
#define set_page_count(p, n)		folio_set_count((struct folio *)(p), n)
#elif !defined(HAVE_set_page_count)
#define set_page_count(p, n)		atomic_set(&(p)->_refcount, n)
#endif
#ifndef HAVE_folio_set_count
#define folio_set_count(f, n)		set_page_count(&(f)->page, n)
#endif
#ifndef HAVE_init_page_count
#define init_page_count(p)		set_page_count(p, 1)
#endif
#ifndef HAVE_set_page_refcounted
#define set_page_refcounted(p)		init_page_count(p)
#endif
#ifndef HAVE_set_pages_refcounted
#define set_pages_refcounted(p, n)						\
({										\
	for (int __i = 0; __i < (n); __i++)					\
		set_page_refcounted((p) + __i);					\
})
#endif
#ifndef HAVE_page_ref_count
#define page_ref_count(p)		folio_ref_count((struct folio *)(p))
#endif
#ifndef HAVE_folio_ref_count
#define folio_ref_count(f)		page_ref_count(&(f)->page)
#endif
#ifndef HAVE_page_count
#define page_count(p)			folio_ref_count(page_folio(p))
#endif

#endif /* _STORM_FALLBACKS_H */
