// SPDX-License-Identifier: GPL-2.0
/* The module's C side, as one translation unit. */

#include <linux/compiler_types.h>

/*
 * bindgen skips inline functions, and LLVM inlines across languages only when it is forced to.
 * C forbids an inline function to name a static function, so such helpers omit __storm_helper.
 */
#if defined(STORM_INLINE) && !defined(__BINDGEN__)
#define __storm_helper __always_inline
#else
#define __storm_helper
#endif

/*
 * Without CONFIG_RUST_INLINE_HELPERS each Rust atomic is a call into vmlinux. Private copies of the
 * kernel's own helpers can be inlined, and are still the kernel's atomics under its memory model.
 */
#if defined(STORM_INLINE_ATOMICS) && !defined(__BINDGEN__)
#define __rust_helper __always_inline
#include "rust/helpers/atomic.c"
#include "rust/helpers/atomic_ext.c"
#include "rust/helpers/barrier.c"
#include "rust/helpers/rcu.c"
#endif

/* This file comes first, because it also replaces any mm helpers that a patch has removed. */
#include "calls.c"
#include "barrier.c"
#include "folio.c"
#include "grace.c"
#include "locked_bit.c"
#include "locks.c"
#include "page.c"
#include "pagecache.c"
#include "peers.c"
#include "sched.c"
#include "slots.c"
#include "trace.c"
#include "track.c"
#include "watch.c"
