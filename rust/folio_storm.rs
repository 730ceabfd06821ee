// SPDX-License-Identifier: GPL-2.0

//! Tests the folio refcount with storms and replays, and tracks how the kernel uses it. The manual
//! is in `Documentation/`.

mod bindings;
mod checker;
mod control;
mod engine;
mod plan;
mod protocol;
mod refcount;
mod replay;
mod sys;
#[cfg(CONFIG_KUNIT = "y")]
mod tests;
mod text;
mod tracker;
mod util;
mod workload;

use control::debugfs;
use kernel::prelude::*;

module! {
    type: FolioStorm,
    name: "folio_storm",
    authors: ["The folio_storm developers"],
    description: "Correctness and speed tests of the folio refcount",
    license: "GPL",
}

struct FolioStorm {
    _files: debugfs::Files,
}

impl kernel::Module for FolioStorm {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        refcount::native::detect()?;
        Ok(Self {
            _files: debugfs::create()?,
        })
    }
}
