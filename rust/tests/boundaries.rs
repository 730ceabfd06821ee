// SPDX-License-Identifier: GPL-2.0

//! Every operation at every boundary, for every protocol.

use super::{agreement::differs_from_mainline, spec, Bench};
use crate::{protocol::Op, refcount::ProtocolId};
use kernel::prelude::*;

fn wrong(protocol: ProtocolId) -> Result<usize> {
    let Some(speaks) = protocol.speaks() else {
        // The table is one of words, and this kernel may give them any meaning.
        pr_info!("the running kernel's protocol is unknown: judging only what callers see\n");
        return Ok(differs_from_mainline(protocol, None)?.is_some().into());
    };
    Ok(spec::wrong_at_boundaries(
        &Bench::new(protocol, None)?,
        speaks,
    ))
}

fn outcome(protocol: ProtocolId, word: u32, op: Op) -> Result<(u32, u32)> {
    Ok(Bench::new(protocol, None)?.start(word).outcome(op))
}

#[kunit_tests(folio_storm_boundaries)]
mod suite {
    use super::*;
    use ProtocolId::*;

    #[test]
    fn running_kernel() {
        assert_eq!(wrong(Kernel), Ok(0));
    }

    #[test]
    fn cas() {
        assert_eq!(wrong(Cas), Ok(0));
    }

    #[test]
    fn guess() {
        assert_eq!(wrong(Guess), Ok(0));
    }

    #[test]
    fn locked_bit() {
        assert_eq!(wrong(LockedBit), Ok(0));
    }

    #[test]
    fn locked_bit_c() {
        assert_eq!(wrong(LockedBitC), Ok(0));
    }

    #[test]
    fn handoff() {
        assert_eq!(wrong(Handoff), Ok(0));
    }

    #[test]
    fn locked_bit_keeps_its_known_defects() {
        for protocol in [LockedBit, LockedBitC] {
            // Overflow reads as frozen, leaks the increment, and lets the reset erase references.
            assert_eq!(
                outcome(protocol, 0x8000_0000, Op::Count),
                Ok((0, 0x8000_0000))
            );
            assert_eq!(
                outcome(protocol, 0x7fff_ffff, Op::TryGet(1)),
                Ok((0, 0x8000_0000))
            );
            assert_eq!(
                outcome(protocol, 0xbfff_ffff, Op::TryGet(1)),
                Ok((0, 0x8000_0000))
            );
            // A page at zero can be got, and an increment does not revive a frozen one.
            assert_eq!(outcome(protocol, 0, Op::TryGet(1)), Ok((1, 1)));
            assert_eq!(
                outcome(protocol, 0x8000_0000, Op::Get(1)),
                Ok((0, 0x8000_0001))
            );
            // A failed get writes, unless it is guarded.
            assert_eq!(
                outcome(protocol, 0x8000_0000, Op::TryGet(1)),
                Ok((0, 0x8000_0001))
            );
            assert_eq!(
                outcome(protocol, 0x8000_0000, Op::TryGetGuarded(1)),
                Ok((0, 0x8000_0000))
            );
        }
    }

    #[test]
    fn handoff_takes_zero_for_live() {
        assert_eq!(outcome(Handoff, 0, Op::Count), Ok((1, 0)));
        for n in [1, 2, 5000] {
            assert_eq!(outcome(Handoff, 0, Op::TryGet(n)), Ok((1, n + 1)));
            assert_eq!(outcome(Handoff, 0, Op::TryGetGuarded(n)), Ok((1, n + 1)));
        }
    }

    #[test]
    fn handoff_limits_a_large_batch() {
        let word = 0x7fff_ffff;
        assert_eq!(
            outcome(Handoff, word, Op::TryGet(0x2000_0001)),
            Ok((1, 0xa000_0000))
        );
        assert_eq!(
            outcome(Handoff, word, Op::TryGet(0x2000_0002)),
            Ok((0, word))
        );
    }

    #[test]
    fn handoff_counts_through_overflow() {
        assert_eq!(
            outcome(Handoff, 0x7fff_ffff, Op::TryGet(1)),
            Ok((1, 0x8000_0000))
        );
        assert_eq!(
            outcome(Handoff, 0xbfff_ffff, Op::Count),
            Ok((0xbfff_ffff, 0xbfff_ffff))
        );
        assert_eq!(
            outcome(Handoff, 0xbfff_ffff, Op::TryGet(1)),
            Ok((0, 0xbfff_ffff))
        );
    }
}
