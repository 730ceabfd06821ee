// SPDX-License-Identifier: GPL-2.0
/* An XArray whose slots are all reserved, so that its nodes stay. */

#include <linux/xarray.h>

__storm_helper void storm_xa_init(struct xarray *xa)
{
	xa_init(xa);
}

__storm_helper void storm_xa_destroy(struct xarray *xa)
{
	xa_destroy(xa);
}

__storm_helper int storm_xa_reserve(struct xarray *xa, unsigned long index)
{
	return xa_reserve(xa, index, GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN);
}

/* The slot that xas_reload() would read. */
__storm_helper void *storm_xa_walk(struct xarray *xa, unsigned long index)
{
	XA_STATE(xas, xa, index);

	rcu_read_lock();
	xas_load(&xas);
	rcu_read_unlock();
	return &xas.xa_node->slots[xas.xa_offset];
}

__storm_helper struct folio *storm_xa_load(void *slot)
{
	void *entry = rcu_dereference_raw(*(void __rcu **)slot);

	return xa_is_zero(entry) ? NULL : entry;
}

__storm_helper bool storm_xa_find(struct xarray *xa, unsigned long *index, unsigned long last)
{
	return xa_find(xa, index, last, XA_PRESENT);
}

__storm_helper void storm_xa_store(struct xarray *xa, unsigned long index, struct folio *folio)
{
	xa_store(xa, index, folio ? (void *)folio : XA_ZERO_ENTRY, GFP_NOWAIT);
}
