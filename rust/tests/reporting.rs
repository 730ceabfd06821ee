// SPDX-License-Identifier: GPL-2.0

//! Tests of the code that results are built with.

use crate::{
    checker::{Defect, Finding, Kind, Violation},
    engine::{latency::Histogram, Log},
    sys::buffer::render,
    util::json,
};
use kernel::prelude::*;

/// The median and the 99th percentile of 1 to `count`, recorded by two threads.
fn percentiles(count: u64) -> Result<(u64, u64)> {
    let (histogram, upper) = (Histogram::new()?, Histogram::new()?);
    (1..=count / 4).for_each(|value| histogram.record(value));
    (count / 4 + 1..=count).for_each(|value| upper.record(value));
    histogram.absorb(&upper);
    Ok((histogram.percentile(50), histogram.percentile(99)))
}

/// After a flood of a known defect and one new violation: the total, and the first kind kept.
fn after_a_flood() -> Result<(u64, u64, Option<Kind>)> {
    let log = Log::new()?;
    let record = |kind, defect| {
        log.record(Violation {
            finding: Finding::new(kind, ""),
            defect,
            thread: None,
            line: None,
            at_ns: 0,
        })
    };
    (0..1000).for_each(|_| record(Kind::WrongDestructor, Some(Defect::StolenZero)));
    record(Kind::Leak, None);
    let first = log.kept().next().map(|kept| kept.finding.kind);
    Ok((log.total(), log.unknown(), first))
}

#[kunit_tests(folio_storm_reporting)]
mod suite {
    use super::*;

    #[test]
    fn percentiles_are_close() {
        assert_eq!(percentiles(60), Ok((30, 60)));
        assert!(matches!(
            percentiles(10_000),
            Ok((4900..=5100, 9700..=10_100))
        ));
    }

    #[test]
    fn a_known_defect_does_not_hide_a_new_one() {
        assert_eq!(after_a_flood(), Ok((1001, 1, Some(Kind::Leak))));
    }

    #[test]
    fn text_stays_text_in_json() {
        let escaped = render(json::string("a\"\\\n")).is_ok_and(|text| text == br#""a\"\\\u000a""#);
        assert!(escaped);
    }
}
