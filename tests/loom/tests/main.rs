// SPDX-License-Identifier: GPL-2.0

//! loom models and property tests of the very files that the module compiles.
//!
//! Each algorithm has one module here, built on [`lkmm`] and [`explore`]. Tests that take long are
//! `#[ignore]`d, and `make test-all` runs them. See `Documentation/models.rst`.

// Parts of these four modules are used only by the kernel module.
#[allow(dead_code, unused_imports)]
#[path = "../../../rust/checker/mod.rs"]
mod checker;
#[allow(dead_code)]
#[path = "../../../rust/protocol/mod.rs"]
mod protocol;
#[allow(dead_code, unused_imports)]
#[path = "../../../rust/text/mod.rs"]
mod text;
#[allow(dead_code)]
#[path = "../../../rust/util/mod.rs"]
mod util;

mod explore;
mod lkmm;

mod linearizable;
mod lookup;
mod page;
mod page_lock;
mod properties;
mod refcount;
mod sleep;
mod stepper;
mod vma_lock;
