// SPDX-License-Identifier: GPL-2.0

//! Seeded random sequences on which two implementations must agree word for word.

use super::{operations, Bench, BOUNDARIES};
use crate::{
    engine::Rng,
    protocol::{planted::Bug, Op},
    refcount::ProtocolId,
    sys::cpu,
};
use core::cell::Cell;
use kernel::prelude::*;

const SEEDS: u64 = 64;
const STEPS: usize = 500;

/// The first seed on which they disagree. With `accesses`, also in the word after each access.
fn disagreement(protocols: [ProtocolId; 2], accesses: bool) -> Result<Option<u64>> {
    let benches = [
        Bench::new(protocols[0], None)?,
        Bench::new(protocols[1], None)?,
    ];
    let disagree = |&seed: &u64| {
        let rng = Rng::new(seed, 0);
        let pick = |count: usize| rng.below(count as u32) as usize;
        cpu::cond_resched();
        (0..STEPS).any(|step| {
            if step == 0 || rng.one_in(16) {
                let word = BOUNDARIES[pick(BOUNDARIES.len())];
                for bench in &benches {
                    bench.start(word);
                }
            }
            let word = benches[0].word();
            let n = [1, 1, 2, word.clamp(1, 0x7fff_ffff), 1 + rng.below(1 << 30)][pick(5)];
            let op = operations(n)[pick(9)];
            let [left, right] = benches.each_ref().map(|bench| {
                let trail = Cell::new(0u64);
                let result = bench.apply(0, op, |_| {
                    trail.set(trail.get().rotate_left(21) ^ (1 + u64::from(bench.word())));
                });
                (result, bench.word(), accesses.then_some(trail.get()))
            });
            if left != right {
                pr_info!(
                    "seed {seed} step {step}: {op:x?} on {word:#x}: {left:x?} and {right:x?}\n"
                );
            }
            left != right
        })
    };
    Ok((1..=SEEDS).find(disagree))
}

/// The first seed on which callers that keep mm's rules can tell `protocol` from mainline's.
///
/// This asks nothing of the word, so it also holds a kernel whose protocol is unknown.
pub(super) fn differs_from_mainline(protocol: ProtocolId, bug: Option<Bug>) -> Result<Option<u64>> {
    let benches = [
        Bench::new(protocol, bug)?,
        Bench::new(ProtocolId::Cas, None)?,
    ];
    let differs = |&seed: &u64| {
        let rng = Rng::new(seed, 0);
        let both = |op| benches.each_ref().map(|bench| bench.apply(0, op, drop));
        cpu::cond_resched();
        both(Op::Set(1));
        (0..STEPS).any(|step| {
            let held = benches[1].word();
            let n =
                [1, 1, 2, held.clamp(1, 1 << 20), 1 + rng.below(1 << 13)][rng.below(5) as usize];
            let op = match (rng.below(6), held) {
                (0, _) => Op::Count,
                (1, _) => Op::TryGet(n),
                (_, 0) => Op::Unfreeze(n),
                (2, _) => Op::Get(n),
                (3, _) => Op::Freeze(n),
                _ => Op::Put(n.min(held)),
            };
            let [found, expected] = both(op);
            if found != expected {
                pr_info!("seed {seed} step {step}: {op:?} with {held} held gives {found}\n");
            }
            found != expected
        })
    };
    Ok((1..=SEEDS).find(differs))
}

#[kunit_tests(folio_storm_agreement)]
mod suite {
    use super::*;
    use ProtocolId::*;

    #[test]
    fn rust_agrees_with_c_access_by_access() {
        assert_eq!(disagreement([LockedBit, LockedBitC], true), Ok(None));
    }

    /// The kernel's protocol is `cas`, unless the kernel is patched.
    #[test]
    fn the_kernel_agrees_with_the_protocol_that_it_speaks() {
        if let Some(speaks) = Kernel.speaks() {
            assert_eq!(disagreement([Kernel, speaks], false), Ok(None));
        }
        assert_eq!(differs_from_mainline(Kernel, None), Ok(None));
    }

    #[test]
    fn one_caller_can_tell_a_bug_from_mainline_but_not_a_protocol() {
        assert_eq!(differs_from_mainline(Handoff, None), Ok(None));
        assert_eq!(differs_from_mainline(LockedBit, None), Ok(None));
        let bug = Some(Bug::FreezeToZero);
        assert!(matches!(differs_from_mainline(LockedBit, bug), Ok(Some(_))));
    }

    #[test]
    fn guess_agrees_with_cas_but_not_in_its_accesses() {
        assert_eq!(disagreement([Cas, Guess], false), Ok(None));
        assert_eq!(disagreement([Cas, Guess], true), Ok(Some(1)));
    }

    #[test]
    fn different_protocols_disagree() {
        assert_eq!(disagreement([Cas, LockedBit], false), Ok(Some(1)));
        assert_eq!(disagreement([Handoff, LockedBitC], false), Ok(Some(1)));
    }
}
