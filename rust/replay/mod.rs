// SPDX-License-Identifier: GPL-2.0

//! Replays a race step by step, on a real folio, with the real protocol code.
//!
//! The module keeps the folio even under the `kernel` protocol, because a race must be able to do
//! anything to `_refcount`, and must get the same page back from `alloc`.

mod player;
mod setup;
mod stage;
mod stall;

pub(crate) use player::Trace;

use crate::{
    checker::{race::Play, Verdict},
    plan::{plant, protocols, refuse, vocabulary, Refusal},
    protocol::planted::Bug,
    refcount::ProtocolId,
    sys::{counters::Counters, cpu, folio::FolioCell},
    text::race::{Block, Context, Race, Start, Step, MAX_STEPS},
};
use kernel::prelude::*;
use player::Player;
use setup::Setup;
use stage::Stage;

/// A race that is ready to play.
pub(crate) struct Script {
    race: KBox<Race>,
    steps: KVVec<Step>,
    protocol: ProtocolId,
    bug: Option<Bug>,
    start: Start,
}

pub(crate) struct Replay {
    pub(crate) race: KBox<Race>,
    pub(crate) stage: KBox<Stage>,
    pub(crate) trace: KVVec<Trace>,
    pub(crate) elapsed_ns: u64,
}

impl Script {
    /// Parses a race. Returns `None` if the text has no `start` line yet.
    pub(crate) fn parse(text: &[u8]) -> Result<Option<Self>, Refusal> {
        let mut steps = KVVec::with_capacity(MAX_STEPS, GFP_KERNEL)?;
        let mut race = KBox::new(Race::default(), GFP_KERNEL)?;
        race.read(text, &vocabulary(), &mut |step| {
            // The parser stops at the capacity.
            let _ = steps.push_within_capacity(step);
        })?;
        let Some(protocol) = race.protocol.map(|index| ProtocolId::ALL[index]) else {
            return Ok(None);
        };
        if !protocol.is_full() {
            let (name, choices) = (protocol.name(), protocols(ProtocolId::is_full));
            refuse!("'{name}': cannot replay a race; choose from{choices}");
        }
        let bug = plant(protocol, race.bug.unwrap_or(0))?;
        Ok(race.start.map(|start| Self {
            race,
            steps,
            protocol,
            bug,
            start,
        }))
    }

    pub(crate) fn play(self) -> Result<Replay> {
        let port = self.protocol.port_of().filter(|_| self.bug.is_none());
        let mut played =
            self.play_under(self.protocol, port.filter(|&it| it != ProtocolId::Cas))?;
        // If mainline's protocol fails the race too, the race is at fault, and the violations must
        // not be attributed to a known defect of the port.
        let excused = played.0.log.total() != played.0.log.unknown();
        if excused && self.play_under(ProtocolId::Cas, None)?.0.log.total() != 0 {
            played = self.play_under(self.protocol, None)?;
        }
        let (stage, trace) = played;
        Ok(Replay {
            race: self.race,
            elapsed_ns: cpu::now_ns() - stage.began_ns,
            stage,
            trace,
        })
    }

    fn play_under(
        &self,
        protocol: ProtocolId,
        port: Option<ProtocolId>,
    ) -> Result<(KBox<Stage>, KVVec<Trace>)> {
        let orders = self.steps.iter().map(|step| step.block.order);
        let setup = Setup {
            protocol,
            bug: self.bug,
            counters: Counters::new(),
            cell: FolioCell::new(orders.fold(self.race.block.order, u32::max))?,
        };
        setup.open(self.start);
        let mut stage = Stage::new(setup, self.race.actors().len(), port)?;
        let mut play = KBox::new(Play::new(&self.race, self.start, self.bug), GFP_KERNEL)?;
        let trace = Player::play(&mut play, &mut stage, &self.steps)?;
        let unsupported = self
            .unsupported_feature()
            .filter(|_| protocol == ProtocolId::Kernel);
        stage.doubt = stage.doubt.or(play.doubt()).or(unsupported);
        Ok((stage, trace))
    }

    /// Returns a message if the race needs something of the kernel's code that only the explorer
    /// can set up.
    fn unsupported_feature(&self) -> Option<&'static str> {
        let race = &self.race;
        let typed = |block: Block| block.page_type.has_destructor();
        if typed(race.block) || self.steps.iter().any(|it| typed(it.block)) {
            Some("a replay uses a plain folio, so only 'explore' can judge a type's destructor")
        } else if self.steps.iter().any(|it| it.batch.size > 1) {
            Some("a replay has one folio, so only 'explore' can judge a batch")
        } else if race.contexts.iter().any(|&it| it != Context::Task) {
            Some("a replay's actors are tasks, so only 'explore' can judge calls from interrupts")
        } else if race.flipped[0].is_some() || race.helper.is_some() {
            Some("only 'explore' can flip a static key or call a helper by its name")
        } else {
            None
        }
    }
}

impl Replay {
    /// Returns the verdict, with the reason if it is inconclusive.
    pub(crate) fn verdict(&self) -> (Verdict, Option<&'static str>) {
        match (self.stage.log.total(), self.stage.doubt) {
            (0, None) => (Verdict::Pass, None),
            (0, doubt) => (Verdict::Inconclusive, doubt),
            _ => (Verdict::Fail, None),
        }
    }
}
