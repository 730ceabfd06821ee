// SPDX-License-Identifier: GPL-2.0

//! Tests of how a storm judges situations that no test machine produces reliably.

use crate::{
    checker::{Defect, Finding, Kind},
    engine::Watchdog,
    refcount::ProtocolId,
    sys::{
        cpu::NSEC_PER_MSEC,
        folio::{FolioCell, PutFunction},
    },
    workload::{
        self,
        pool::put::{after_claim, Claim},
    },
};
use core::cell::Cell;
use kernel::prelude::*;

/// Returns the first of 100 checks, `period_ms` apart, at which the watchdog expires.
fn barks_at(due: bool, period_ms: u64, progress: fn(u64) -> u64) -> Option<u64> {
    let mut watchdog = Watchdog::new(0);
    (1..=100)
        .find(|&look| watchdog.has_expired(due, progress(look), look * period_ms * NSEC_PER_MSEC))
}

/// A claim whose winner finds a holder in its first `objections` looks at the books.
fn claim(unordered: bool, objections: u32) -> Claim {
    let looks = Cell::new(0);
    after_claim(unordered, || {
        (looks.replace(looks.get() + 1) < objections).then(|| Finding::new(Kind::UseAfterFree, ""))
    })
}

fn excuse(keys: &str, kind: Kind) -> Result<Option<Defect>> {
    Ok(workload::plan(keys.as_bytes())?.defect(kind))
}

/// Whether a folio has its cell's mark while it is frozen, and once the kernel has freed it.
fn marks() -> Result<[bool; 3]> {
    let (cell, other) = (FolioCell::new(0)?, FolioCell::new(0)?);
    let folio = cell.folio();
    let frozen = folio.ref_freeze(1);
    let kept = cell.has_marked(folio);
    if frozen {
        folio.unfreeze(1);
    }
    let borrowed = other.has_marked(folio);
    // SAFETY: The cell's reference becomes ours, and from then on only the mark is read.
    unsafe {
        cell.disown();
        folio.put(1, PutFunction::FolioPut);
    }
    Ok([frozen && kept, borrowed, cell.has_marked(folio)])
}

#[kunit_tests(folio_storm_verdicts)]
mod suite {
    use super::*;

    #[test]
    fn only_five_seconds_without_progress_are_a_hang() {
        assert_eq!(barks_at(true, 250, |_| 0), Some(21));
        assert_eq!(barks_at(false, 250, |_| 0), None);
        assert_eq!(barks_at(true, 250, |look| look / 15), None);
        // A machine that stood still for a minute.
        assert_eq!(barks_at(true, 60_000, |_| 0), Some(11));
    }

    #[test]
    fn only_what_an_acquire_cures_is_the_relaxed_claim() {
        assert!(matches!(claim(true, 0), Claim::Sound));
        assert!(matches!(claim(true, 1), Claim::Stale));
        assert!(matches!(claim(true, 2), Claim::Wrong(_)));
        assert!(matches!(claim(false, 1), Claim::Wrong(_)));
    }

    #[test]
    fn only_our_own_ports_have_known_defects() {
        let kind = Kind::WrongDestructor;
        assert_eq!(excuse("protocol=mixed", kind), Ok(Some(Defect::StolenZero)));
        assert_eq!(excuse("protocol=locked_bit bug=no_claim", kind), Ok(None));
        assert_eq!(excuse("protocol=handoff", kind), Ok(None));
        let ours = cfg!(CONFIG_PAGE_REF_FROZEN);
        assert_eq!(ProtocolId::Kernel.port_of().is_some(), ours);
    }

    #[test]
    fn a_count_of_zero_is_not_a_free() {
        assert_eq!(marks(), Ok([true, false, false]));
    }
}
