// SPDX-License-Identifier: GPL-2.0

//! Tests of the tracker's rules, on made-up events and states.

use crate::{
    checker::track::{
        is_helper, Event, Op, Op::*, Outcome, Ranking, Record, Role, Rule, Site, Sites, View,
    },
    sys::trace::DEPTH,
    text::track::{pfn, Command, Settings},
    tracker::stacks::Stacks,
};
use kernel::prelude::*;

/// Returns the state of a page that the kernel uses for itself.
fn plain(count: i32) -> View {
    View {
        count,
        ..View::default()
    }
}

fn user(count: i32, accounted: i32) -> View {
    View {
        accounted,
        role: Role::User,
        ..plain(count)
    }
}

/// A page's record, to which a test applies events from numbered sites.
#[derive(Default)]
struct History(Record);

impl History {
    /// Starts with a page that site 1 has just allocated.
    fn new() -> Self {
        Self::default().at(1, Set, 1, plain(1))
    }

    fn apply(&mut self, site: Site, op: Op, refs: i32, view: View) -> Outcome {
        let event = Event {
            op,
            refs,
            site,
            cpu: 0,
        };
        self.0.apply(event, &view, &OneBadSite(3))
    }

    fn at(mut self, site: Site, op: Op, refs: i32, view: View) -> Self {
        self.apply(site, op, refs, view);
        self
    }

    fn then(self, op: Op, refs: i32, view: View) -> Self {
        self.at(2, op, refs, view)
    }

    /// Applies a final event, and returns the rule that it breaks.
    fn breaks(mut self, op: Op, refs: i32, view: View) -> Option<Rule> {
        match self.apply(9, op, refs, view) {
            Outcome::Broke(rule) => Some(rule),
            _ => None,
        }
    }

    fn at_rest(&self, view: View) -> Option<Rule> {
        self.0.at_rest(&view, false)
    }

    fn has_sum(&self, site: Site, sum: i32) -> bool {
        self.0.sums().any(|it| it == (site, sum))
    }
}

fn dead() -> History {
    History::new().then(LastPut, -1, plain(0))
}

fn frozen() -> History {
    History::new().then(Freeze, -1, user(0, 1))
}

/// Returns the history of a folio that is mapped once and cached once.
fn in_use() -> History {
    History::new().then(Get, 1, user(2, 2))
}

/// Returns a history in which site 3 leaks a reference. An unrelated put seems to match that get,
/// and many correct pairs follow.
fn leaked_among_many() -> History {
    let leaked = History::new()
        .at(4, Get, 1, user(2, 1))
        .at(3, Get, 1, user(3, 1));
    let leaked = leaked.at(5, Put, -1, user(2, 1));
    (10..200).step_by(2).fold(leaked, |history, site| {
        let history = history.at(site, TryGet, 1, user(3, 1));
        history.at(site + 1, Put, -1, user(2, 1))
    })
}

/// Sites of which all but the given site have freed many folios correctly. From 10 on, each even
/// site is related to the next site.
struct OneBadSite(Site);

impl Sites for OneBadSite {
    fn clean_frees(&self, site: Site) -> u32 {
        if site == self.0 {
            0
        } else {
            1000
        }
    }

    fn are_related(&self, one: Site, other: Site) -> bool {
        one >= 10 && one / 2 == other / 2
    }
}

fn first_suspect(history: &History, rule: Rule, view: View, bad_site: Site) -> Option<Site> {
    Ranking::new(rule, &history.0, &view, &OneBadSite(bad_site), |_| 10)
        .iter()
        .next()
}

fn parsed(text: &str) -> Option<Command> {
    Command::parse(text.as_bytes()).ok()
}

#[kunit_tests(folio_storm_tracker)]
mod suite {
    use super::*;

    #[test]
    fn a_proper_life_breaks_no_rule() {
        let mut history = History::new();
        assert_eq!(history.apply(2, Get, 1, user(2, 2)), Outcome::Used);
        assert_eq!(history.apply(3, Put, -1, user(1, 1)), Outcome::Nothing);
        assert_eq!(history.at_rest(user(1, 1)), None);
        assert_eq!(history.apply(4, LastPut, -1, user(0, 0)), Outcome::Ended);
        assert_eq!(history.breaks(Set, 1, plain(1)), None);
    }

    #[test]
    fn a_low_count_is_unconfirmed_until_the_last_put() {
        let mut history = in_use();
        assert_eq!(history.apply(5, Put, -1, user(1, 2)), Outcome::Short);
        assert_eq!(history.apply(6, Get, 1, user(2, 2)), Outcome::Nothing);
        assert_eq!(history.apply(7, Put, -1, user(1, 2)), Outcome::Nothing);
        assert_eq!(history.at_rest(user(1, 2)), Some(Rule::BelowAccounted));
        // The put that first found the count too low is blamed, whatever came later.
        assert_eq!(
            first_suspect(&history, Rule::BelowAccounted, user(1, 2), 7),
            Some(5)
        );
        assert_eq!(
            history.breaks(LastPut, -1, user(0, 1)),
            Some(Rule::BelowAccounted)
        );
    }

    #[test]
    fn a_put_below_zero() {
        assert_eq!(dead().breaks(Put, -1, plain(-1)), Some(Rule::BelowZero));
        assert_eq!(
            in_use().breaks(Put, -1024, user(-1022, 2)),
            Some(Rule::BelowZero)
        );
        assert_eq!(in_use().breaks(Put, -1, plain(i32::MIN + 5)), None);
    }

    #[test]
    fn a_store_over_a_live_count() {
        assert_eq!(in_use().breaks(Set, 8, plain(8)), Some(Rule::StoreOverLive));
        assert_eq!(in_use().breaks(Set, 0, plain(0)), Some(Rule::StoreOverLive));
        assert_eq!(
            in_use().breaks(Unfreeze, 2, plain(2)),
            Some(Rule::StoreOverLive)
        );
        assert_eq!(frozen().breaks(Unfreeze, 2, user(2, 1)), None);
        // The page's life began before the tracker started.
        assert_eq!(History::default().breaks(Set, 1, plain(1)), None);
    }

    #[test]
    fn a_plain_decrement_to_zero() {
        let rule = History::new().breaks(Decrement, -1, plain(0));
        assert_eq!(rule, Some(Rule::DecrementToZero));
        // Another CPU's last put has happened, and its event has not arrived yet.
        assert_eq!(in_use().breaks(Decrement, -1, plain(0)), None);
    }

    #[test]
    fn a_put_that_arrives_in_the_next_life_keeps_the_balance() {
        let reborn = in_use().then(LastPut, -1, plain(0)).then(Set, 1, plain(1));
        let history = reborn.then(Put, -1, plain(1)).then(Get, 1, plain(2));
        assert_eq!(history.breaks(Decrement, -1, plain(0)), None);
    }

    #[test]
    fn an_increment_from_zero() {
        assert_eq!(dead().breaks(Get, 1, plain(1)), Some(Rule::IncrementOfFree));
        assert_eq!(
            frozen().breaks(Get, 1, plain(1)),
            Some(Rule::IncrementOfFrozen)
        );
        // The unfreeze has happened, and its event has not arrived yet.
        assert_eq!(frozen().breaks(Get, 1, plain(3)), None);
        assert_eq!(
            frozen().then(TryGet, 1, plain(2)).breaks(Get, 4, plain(4)),
            None
        );
    }

    #[test]
    fn memory_failure_and_reserved_pages_are_exempt() {
        let poisoned = |count| View {
            poisoned: true,
            ..user(count, 0)
        };
        let reserved = View {
            role: Role::Exempt,
            ..plain(1)
        };
        assert_eq!(dead().breaks(Get, 1, poisoned(1)), None);
        assert_eq!(in_use().breaks(Set, 1, reserved), None);
        assert_eq!(in_use().at_rest(poisoned(1)), None);
        assert_eq!(in_use().at_rest(poisoned(2)), Some(Rule::Excess));
    }

    #[test]
    fn a_free_of_a_counted_folio() {
        assert_eq!(
            in_use().breaks(Free, 0, plain(1)),
            Some(Rule::FreedWhileCounted)
        );
        assert_eq!(frozen().0.freed(), Outcome::Ended);
    }

    #[test]
    fn a_life_has_only_one_finding() {
        let history = in_use().then(Set, 8, user(8, 2));
        assert_eq!(history.at_rest(user(8, 2)), None);
        let reborn = history.then(LastPut, -8, plain(0)).then(Set, 1, plain(1));
        assert_eq!(reborn.breaks(Set, 1, plain(1)), Some(Rule::StoreOverLive));
    }

    #[test]
    fn a_leak_is_more_than_is_accounted_for() {
        assert_eq!(in_use().at_rest(user(3, 2)), Some(Rule::Excess));
        // The folio has been unmapped and truncated, so it looks like any other kernel page.
        assert_eq!(in_use().at_rest(plain(1)), Some(Rule::Excess));
        assert_eq!(History::new().at_rest(plain(1)), None);
        assert_eq!(frozen().at_rest(user(0, 1)), Some(Rule::LeftFrozen));
        assert_eq!(frozen().at_rest(user(0, 0)), None);
    }

    #[test]
    fn a_leak_of_a_folio_that_never_reached_a_user() {
        assert_eq!(
            History::new().0.at_rest(&plain(1), true),
            Some(Rule::NeverUsed)
        );
        let mut history = dead();
        history.0.allocated_movable();
        let history = history.then(Set, 1, plain(1));
        assert_eq!(history.at_rest(plain(1)), Some(Rule::NeverUsed));
        let reborn = history.then(LastPut, -1, plain(0)).then(Set, 1, plain(1));
        assert_eq!(reborn.at_rest(plain(1)), None);
    }

    #[test]
    fn a_page_table_leaks_once_it_is_no_longer_one() {
        let table = View {
            role: Role::PageTable,
            ..plain(2)
        };
        let history = History::new().then(Get, 1, table);
        assert_eq!(history.at_rest(table), None);
        assert_eq!(history.at_rest(plain(1)), Some(Rule::Excess));
    }

    #[test]
    fn a_reference_that_is_older_than_the_tracker_is_no_leak() {
        let (mut held, mut idle) = (History::default(), History::default());
        held.0.suppress_if_held(&user(2, 1));
        idle.0.suppress_if_held(&user(1, 1));
        assert_eq!(held.at_rest(user(2, 1)), None);
        assert_eq!(idle.at_rest(user(2, 1)), Some(Rule::Excess));
    }

    #[test]
    fn a_spurious_reference_hides_nothing() {
        let held = || {
            let mut history = in_use();
            history.0.took_spurious(2);
            history
        };
        assert_eq!(held().at_rest(user(3, 2)), None);
        assert_eq!(held().apply(5, Put, -1, user(2, 2)), Outcome::Short);
        assert_eq!(
            held().breaks(LastPut, -3, user(0, 0)),
            Some(Rule::SpuriousLost)
        );
        assert_eq!(
            held().breaks(Freeze, -3, user(0, 2)),
            Some(Rule::SpuriousLost)
        );
        assert_eq!(held().0.put_spurious(true, &user(0, 0)), Outcome::Ended);
        let in_use = held().0.put_spurious(true, &user(0, 1));
        assert_eq!(in_use, Outcome::Broke(Rule::BelowAccounted));
    }

    #[test]
    fn the_guilty_get_outlasts_any_number_of_events() {
        let history = leaked_among_many();
        assert!(history.has_sum(3, 1));
        assert_eq!(history.0.latest().next_back().map(|it| it.site), Some(199));
        assert_eq!(
            first_suspect(&history, Rule::Excess, user(2, 1), 3),
            Some(3)
        );
    }

    #[test]
    fn a_site_with_a_clean_record_is_no_suspect() {
        let history = History::new()
            .at(3, Get, 1, user(2, 1))
            .at(3, Get, 1, user(3, 1));
        assert!(history.has_sum(3, 2));
        assert_eq!(
            first_suspect(&history, Rule::Excess, user(3, 1), 1),
            Some(1)
        );
        assert!(is_helper("__folio_put") && !is_helper("do_swap_page"));
    }

    #[test]
    fn a_walker_that_puts_what_it_gets_is_no_suspect() {
        let history = History::new()
            .at(20, TryGet, 1, user(2, 0))
            .at(21, Put, -1, user(1, 0));
        assert_eq!(
            first_suspect(&history, Rule::Excess, user(1, 0), 20),
            Some(1)
        );
        let history = history.at(20, TryGet, 1, user(2, 0));
        assert_eq!(
            first_suspect(&history, Rule::Excess, user(2, 1), 20),
            Some(20)
        );
    }

    #[test]
    fn sorting() {
        let mut numbers: [usize; 101] = core::array::from_fn(|it| it * 37 % 101);
        crate::util::sort_by_key(&mut numbers, |&it| it);
        assert!(numbers.iter().copied().eq(0..101));
    }

    #[test]
    fn an_empty_stack_never_serves_users() -> Result {
        let stacks = Stacks::new(16)?;
        for (stack, serves) in [([0; DEPTH], false), ([1; DEPTH], true)] {
            stacks.set_serves_users(stacks.number(&stack, true));
            assert_eq!(stacks.serves_users(stacks.number(&stack, true)), serves);
        }
        Ok(())
    }

    #[test]
    fn commands() {
        let settings = Settings {
            spurious_every: 50,
            seed: Some(16),
            warn: true,
            ..Settings::default()
        };
        assert_eq!(
            parsed("ON spurious-every = 50 seed=0x10 warn=yes\r\n"),
            Some(Command::On(settings))
        );
        assert_eq!(parsed("\nscan # now\n"), Some(Command::Scan));
        for wrong in [
            "",
            "of",
            "scan seed=1",
            "on\nscan",
            "on seed=1 seed=1",
            "on delay_us=2001",
        ] {
            assert_eq!(parsed(wrong), None);
        }
        assert_eq!(pfn(b"0x1f\n").ok(), Some(31));
        assert!(pfn(b"1f").is_err() && pfn(b"1 2").is_err());
    }
}
