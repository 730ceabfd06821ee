// SPDX-License-Identifier: GPL-2.0

//! Tests of the race parser.

use super::says;
use crate::replay::Script;
use kernel::prelude::*;

fn race_refused(text: &str, message: &str) -> bool {
    says(Script::parse(text.as_bytes()).err(), message)
}

#[kunit_tests(folio_storm_races)]
mod suite {
    use super::*;

    #[test]
    fn refusals_name_the_line() {
        assert!(race_refused(
            "start 1",
            "line 1: 'start': the first line must be"
        ));
        assert!(race_refused(
            "protocol cas\r\n\r\nA put",
            "line 3: 'A': a 'start' line must"
        ));
        assert!(race_refused(
            "protocol cas\nstart 1\nA pt",
            "line 3: 'pt': unknown operation"
        ));
        assert!(race_refused(
            "protocol cas\nstart 1\nholds A 2",
            "line 3: 'holds': the holders"
        ));
        assert!(race_refused(
            "protocol cas\nstart 1\nA freeze",
            "line 3: 'freeze': a count"
        ));
        assert!(race_refused(
            "protocol cas\nstart 1\nA put pause\nA get",
            "line 4: 'A': this"
        ));
    }
}
