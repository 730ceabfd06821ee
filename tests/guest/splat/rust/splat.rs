// SPDX-License-Identifier: GPL-2.0

//! Warns as it loads and panics as it unloads, to show that the host command notices both.

use kernel::prelude::*;

module! {
    type: Splat,
    name: "splat",
    description: "Real splats, for the tests of folio_storm",
    license: "GPL",
}

struct Splat;

impl kernel::Module for Splat {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        kernel::warn_on!(true);
        Ok(Self)
    }
}

impl Drop for Splat {
    fn drop(&mut self) {
        panic!("as planned");
    }
}
