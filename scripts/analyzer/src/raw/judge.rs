// SPDX-License-Identifier: GPL-2.0

//! Judges whether a site is still correct when a dead page's `_refcount` is no longer 0.

use super::{
    calls::{Call, Proof},
    machine::Machine,
    protocol::{self, Effect, Operation, Protocol},
};
use crate::library::Body;
use serde::Serialize;

/// The status of a site, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Status {
    Settled,
    Unsettled,
    Broken,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    GettableDeadPage,
    LostReference,
}

#[derive(Clone, Serialize)]
pub(super) struct Ruling {
    pub(super) status: Status,
    reason: String,
    /// The kind of violation, if the site is broken.
    kind: Option<Kind>,
}

pub(super) fn settled(reason: &str) -> Ruling {
    Ruling {
        status: Status::Settled,
        reason: reason.into(),
        kind: None,
    }
}

pub(super) fn unsettled(reason: &str) -> Ruling {
    Ruling {
        status: Status::Unsettled,
        ..settled(reason)
    }
}

fn broken(kind: Kind, reason: String) -> Ruling {
    Ruling {
        status: Status::Broken,
        reason,
        kind: Some(kind),
    }
}

const UNFOLLOWED: &str = "the effect on _refcount could not be determined";
const MAY_STORE_ZERO: &str = "the call may store a raw 0, on which a speculative get would succeed";

/// One call under one protocol.
pub(super) struct Judge<'a> {
    pub(super) machine: &'a Machine<'a>,
    pub(super) protocol: &'a Protocol,
    pub(super) call: &'a Call,
    /// Whether the patch has replaced an increment in this function with a store.
    pub(super) replaces_increment: bool,
}

impl Judge<'_> {
    fn is_gettable(&self, word: i32) -> Option<bool> {
        self.protocol.is_gettable(self.machine, word)
    }

    /// Returns the raw values that the call may turn `word` into. `None` is an unknown value.
    fn after(&self, helper: Option<&Body>, word: i32) -> Vec<Option<i32>> {
        match (helper, self.call.direct) {
            (Some(helper), _) => {
                let outcomes = self
                    .protocol
                    .run(self.machine, helper, &self.call.arguments, word);
                outcomes.iter().map(|it| it.word).collect()
            }
            (None, Some(Effect::Stores(new))) => vec![Some(new)],
            (None, Some(Effect::Adds(added))) => vec![Some(word.wrapping_add(added))],
            (None, _) => vec![None],
        }
    }

    /// Returns whether `word` is mainline's dead value, on which a speculative get now succeeds.
    fn is_left_at_zero(&self, word: i32, arguments: &[Option<i64>]) -> Option<bool> {
        // If the count is biased, a raw 0 correctly means one reference, so test the argument
        // instead.
        let means_dead = match self.protocol.one {
            0 => arguments.contains(&Some(0)),
            _ => word == 0,
        };
        match means_dead {
            true => self.is_gettable(word),
            false => Some(false),
        }
    }

    /// Returns whether a store of a variable count is safe even if that count is 0.
    fn takes_zero(&self, helper: &Body) -> bool {
        let mut arguments = self.call.arguments.clone();
        arguments.resize(helper.function.params.len(), None);
        if arguments.iter().flatten().count() + 1 == arguments.len() {
            return true;
        }
        arguments.iter_mut().for_each(|it| _ = it.get_or_insert(0));
        let outcomes = self
            .protocol
            .run(self.machine, helper, &arguments, self.protocol.dead);
        let is_safe = |word| self.is_left_at_zero(word, &arguments) == Some(false);
        outcomes
            .iter()
            .all(|it| it.warned || it.word.is_some_and(is_safe))
    }

    fn store(&self, helper: Option<&Body>) -> Ruling {
        // No helper stores this value, so a path that leaves it in place has stored nothing.
        let before = self.protocol.live(i32::MAX / 3);
        let after = self
            .after(helper, before)
            .into_iter()
            .filter(|&it| it != Some(before));
        let Some(words) = after.collect::<Option<Vec<_>>>() else {
            return unsettled(UNFOLLOWED);
        };
        let at_zero = |&word: &i32| self.is_left_at_zero(word, &self.call.arguments);
        if !words.is_empty() && words.iter().all(|it| at_zero(it) == Some(true)) {
            let (word, dead) = (words[0], self.protocol.dead);
            let reason = format!(
                "a raw {word} is stored in _refcount, but the dead value is now {dead:#x}, so a \
                 speculative get would succeed on this page"
            );
            return broken(Kind::GettableDeadPage, reason);
        }
        if words.iter().any(|it| at_zero(it) != Some(false))
            || helper.is_some_and(|it| !self.takes_zero(it))
        {
            return unsettled(MAY_STORE_ZERO);
        }
        if words.iter().all(|&it| self.is_gettable(it) == Some(false)) {
            return settled("the call stores a value on which a speculative get fails");
        }
        if let Some(line) = self.call.put_before {
            let reason = format!(
                "a count is stored after the put on line {line}, which overwrites any reference \
                 that a PFN walker still holds"
            );
            return broken(Kind::LostReference, reason);
        }
        match self.replaces_increment {
            true => unsettled(
                "the patch replaces an increment with a store, which loses a reference unless the \
                 page is dead",
            ),
            false => settled("the call stores the count of a live page"),
        }
    }

    fn warns(&self, helper: &Body) -> bool {
        let outcomes = self.protocol.run(
            self.machine,
            helper,
            &self.call.arguments,
            self.protocol.dead,
        );
        outcomes.iter().all(|it| it.warned)
    }

    fn by_proof(&self, otherwise: &str) -> Ruling {
        match self.call.proof {
            Some(Proof::Held) => settled("the function already holds a reference"),
            Some(Proof::Asserted) => settled("the function first warns if the page is dead"),
            Some(Proof::PutLater) => settled("the function puts another reference afterwards"),
            None => unsettled(otherwise),
        }
    }

    fn increment(&self, helper: Option<&Body>, count: i32) -> Ruling {
        let after = self.after(helper, self.protocol.dead);
        match !after.is_empty()
            && after
                .iter()
                .all(|&it| it == Some(self.protocol.live(count)))
        {
            true => settled("the call still revives a dead page"),
            false => self.by_proof(
                "the call may be meant to revive a dead page, which an increment no longer does",
            ),
        }
    }

    fn decrement(&self, helper: Option<&Body>, count: i32) -> Ruling {
        let after = self.after(helper, self.protocol.live(count));
        let is_dead = |it: &Option<i32>| it.and_then(|it| self.is_gettable(it)) == Some(false);
        match !after.is_empty() && after.iter().all(is_dead) {
            true => settled("the call leaves the page dead if it drops the last reference"),
            false => self.by_proof(
                "the call may drop the last reference and leave a raw 0, on which a speculative \
                 get would succeed",
            ),
        }
    }

    pub(super) fn rule(&self) -> Ruling {
        let call = self.call;
        let mut helpers = protocol::candidates(self.machine.library);
        let helper = helpers.find(|it| it.function.name == call.callee);
        let effect = match (call.direct, &helper) {
            (Some(effect), _) => Some(effect),
            (None, Some(helper)) => self.protocol.effect(self.machine, helper, &call.arguments),
            (None, None) if call.operation == Operation::Unknown => Some(Effect::Unknown),
            (None, None) => return unsettled("the patch removes the helper that is called"),
        };
        let (helper, step) = (helper.as_ref(), self.protocol.step);
        let ruling = match effect {
            None => settled("the call does not change _refcount"),
            Some(Effect::Stores(_)) => self.store(helper),
            Some(Effect::Adds(added @ 1..)) => self.increment(helper, added / step),
            Some(Effect::Adds(added)) => self.decrement(helper, added.wrapping_neg() / step),
            Some(Effect::Unknown) => unsettled(UNFOLLOWED),
        };
        let is_refused =
            call.operation == Operation::Store && helper.is_some_and(|it| self.warns(it));
        match ruling.status {
            Status::Settled if is_refused => {
                unsettled("the helper warns if this store is made to a dead page")
            }
            _ => ruling,
        }
    }
}
