// SPDX-License-Identifier: GPL-2.0

//! `private`: [`super::hot`] with nothing shared, which is the cost without contention.

use super::{boxed, frames::Frames, hot::Pairs, Needs, Row, FRAMES, GETS};

pub(super) const ROW: Row = Row {
    name: "private",
    help: "gets and puts, each thread on its own folios",
    needs: Needs::GetPut,
    keys: &[FRAMES, GETS],
    create: |plan| {
        boxed(Pairs {
            frames: Frames::private(plan)?,
            private: true,
            must_overlap: false,
        })
    },
};
