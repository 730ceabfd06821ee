// SPDX-License-Identifier: GPL-2.0

//! A race as a program for each actor.

use crate::{
    ordering::{tokens, View, MAX_TOKENS, READS, WRITES},
    ported,
    protocol::planted::{Bug, Host},
    text::{
        race::{Context, DeadWord, Race, Start, Step, Verb},
        Vocabulary,
    },
};

pub(crate) const VOCABULARY: Vocabulary = Vocabulary {
    protocols: ported::NAMES,
    workloads: &[],
    bugs: Bug::CHOICES,
    max_order: 9,
};

pub(crate) struct Program {
    pub(crate) protocol: String,
    /// The family of the Rust protocol, or `None` for a tree's C.
    pub(crate) host: Option<Host>,
    pub(crate) race: Race,
    pub(crate) start: Start,
    pub(crate) bug: Option<Bug>,
    /// Each actor's steps, with `pause` and `resume` removed.
    pub(crate) steps: Vec<Vec<Step>>,
    /// The lines that stand for an access to the payload, in the order of their tokens.
    accesses: Vec<usize>,
}

/// Returns the kinds of access to the payload that `step` makes.
///
/// A `linearizable` race stands for any caller, so it is assumed to read and write the payload
/// before each put and each unfreeze.
fn payload_of(race: &Race, step: &Step) -> View {
    match step.verb {
        Verb::Read => READS,
        Verb::Write => WRITES,
        _ if race.linearizable != Some(true) => 0,
        verb if verb == Verb::Unfreeze || drops(step) => READS | WRITES,
        _ => 0,
    }
}

/// Returns whether `step` drops references with a function that mainline orders after its caller's
/// accesses.
pub(crate) fn drops(step: &Step) -> bool {
    step.verb.puts() || (step.verb == Verb::Dec && step.via.is_some_and(|it| it.returns))
}

impl Program {
    pub(crate) fn parse(protocol: &str, text: &[u8]) -> Result<Self, String> {
        let mut race = Race::default();
        race.protocol = Some(0);
        let mut all = Vec::new();
        race.read(text, &VOCABULARY, &mut |step| {
            all.push(Step { pause: 0, ..step })
        })
        .map_err(|fault| fault.to_string())?;
        let start = race.start.ok_or("the race has no 'start' line")?;

        let host = ported::host(protocol);
        let named = race.bug.and_then(|index| index.checked_sub(1));
        let bug = named.map(|index| Bug::ALL[index]);
        let bug = bug.or((protocol == "busted").then_some(Bug::NoClaim));
        let fits = |bug: &Bug| {
            bug.site().workload().is_none() && host.is_some_and(|host| bug.site().fits(host))
        };
        if let Some(bug) = bug.filter(|bug| !fits(bug)) {
            let bug = bug.name();
            return Err(format!("'{bug}': cannot be planted in protocol {protocol}"));
        }

        if race.helper.is_some() && !all.iter().any(|step| step.helper) {
            return Err("no line calls a function that the helper could replace".into());
        }

        let accesses = all.iter().filter(|step| payload_of(&race, step) != 0);
        let accesses = accesses.map(|step| step.line).collect();
        let of = |actor| {
            let its = |step: &&Step| step.actor == actor && step.verb != Verb::Resume;
            all.iter().filter(its).copied().collect()
        };
        Ok(Self {
            protocol: protocol.to_owned(),
            host,
            steps: (0..race.actors().len()).map(of).collect(),
            accesses,
            race,
            start,
            bug,
        })
    }

    /// Replaces `raw=brink` with the raw value `word` in the races that are saved from this one.
    pub(crate) fn pin_brink(&mut self, word: u32) {
        if let Some(Start::Frozen(dead) | Start::Free(dead)) = &mut self.race.start {
            if *dead == DeadWord::Brink {
                *dead = DeadWord::Raw(word);
            }
        }
    }

    /// Returns the index of `step` among the lines that access the payload, if it is one of them.
    pub(crate) fn token_of(&self, step: &Step) -> Option<usize> {
        let number = self.accesses.iter().position(|&line| line == step.line);
        number.filter(|_| payload_of(&self.race, step) != 0)
    }

    pub(crate) fn tokens_of(&self, step: &Step) -> View {
        self.token_of(step).map_or(0, tokens) & payload_of(&self.race, step)
    }

    /// Returns whether the race writes the payload so often that its tokens cannot be told apart.
    pub(crate) fn has_too_many_writes(&self) -> bool {
        let steps = self.steps.iter().flatten();
        steps.filter(|step| step.verb == Verb::Write).count() > MAX_TOKENS
    }

    /// Returns the actor that `actor` interrupts, if there is one.
    pub(crate) fn interrupted_by(&self, actor: usize) -> Option<usize> {
        match self.race.contexts.get(actor) {
            Some(Context::Hardirq(on)) => on.map(usize::from),
            _ => None,
        }
    }
}
