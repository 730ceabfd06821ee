// SPDX-License-Identifier: GPL-2.0
/*
 * The kernel's other reference counts, and a ceiling, for comparison. The peers live in
 * folio->private, which shares a cache line with _refcount and is wide enough for a file_ref_t.
 */

#include <linux/file_ref.h>
#include <linux/mm_types.h>
#include <linux/rcuref.h>
#include <linux/refcount.h>

#define peer(folio) ((void *)&(folio)->private)

__storm_helper void storm_refcount_init(struct folio *folio)
{
	refcount_set(peer(folio), 1);
}

__storm_helper u32 storm_refcount_read(struct folio *folio)
{
	return refcount_read(peer(folio));
}

__storm_helper bool storm_refcount_get(struct folio *folio)
{
	return refcount_inc_not_zero(peer(folio));
}

__storm_helper bool storm_refcount_put(struct folio *folio)
{
	return refcount_dec_and_test(peer(folio));
}

__storm_helper void storm_rcuref_init(struct folio *folio)
{
	rcuref_init(peer(folio), 1);
}

__storm_helper u32 storm_rcuref_read(struct folio *folio)
{
	return rcuref_read(peer(folio));
}

__storm_helper bool storm_rcuref_get(struct folio *folio)
{
	return rcuref_get(peer(folio));
}

__storm_helper bool storm_rcuref_put(struct folio *folio)
{
	return rcuref_put(peer(folio));
}

__storm_helper void storm_file_ref_init(struct folio *folio)
{
	file_ref_init(peer(folio), 1);
}

__storm_helper u32 storm_file_ref_read(struct folio *folio)
{
	return file_ref_read(peer(folio));
}

__storm_helper bool storm_file_ref_get(struct folio *folio)
{
	return file_ref_get(peer(folio));
}

__storm_helper bool storm_file_ref_put(struct folio *folio)
{
	return file_ref_put(peer(folio));
}

/* What the hardware allows: two ordered operations a pair, and nothing else. */
__storm_helper void storm_bare_pairs(struct folio *folio, u32 pairs)
{
	while (pairs--) {
		atomic_add_return(1, &folio->_refcount);
		atomic_sub_and_test(1, &folio->_refcount);
	}
}
