// SPDX-License-Identifier: GPL-2.0

//! Follows the hooks of the tree's C through one step.

use super::harness::{Context, Harness, Hook, Region, ASIDE};
use crate::{
    checker::{race::Progress, Finding, Kind},
    protocol::Order,
    subject::{Access, Event, Fence, Site, Stop, Touch, WORD},
};

// `enum storm_event`
const RETURN: u64 = 0;
const READ: u64 = 1;
const WRITE: u64 = 2;
const UPDATE: u64 = 3;
const CAS_FAILED: u64 = 4;
const FENCE: u64 = 5;
const NEXT_ORDER: u64 = 6;
const LAST_ACQUIRES: u64 = 7;
const ASSERTION: u64 = 8;
const ASSERTED: u64 = 9;
const WARNING: u64 = 10;
const PANIC: u64 = 11;
const FREED: u64 = 12;
const ASSEMBLY: u64 = 13;
const FOUND: u64 = 15;

// The values that go with them: `enum storm_order` and `enum storm_fence`.
const ORDERS: [Order; 4] = [Order::Relaxed, Order::Acquire, Order::Release, Order::Full];
const PLAIN: u64 = 4;
const NO_RESULT: u64 = 8;
/// Marks a compare-and-swap. Its expected value is in the upper 32 bits.
const COMPARES: u64 = 16;
const EXCHANGES: u64 = 32;
#[rustfmt::skip]
const FENCES: [Fence; 5] =
    [Fence::Full, Fence::Read, Fence::Write, Fence::BeforeAtomic, Fence::AfterAtomic];

/// `enum storm_kind` in `c/hooks.h`
#[rustfmt::skip]
const KINDS: [Kind; 5] =
    [Kind::Leak, Kind::LostReference, Kind::DoubleFree, Kind::WrongDestructor, Kind::Assertion];

/// A step that calls more hooks than this is taken never to end.
const MAX_HOOKS: usize = 1_000_000;
const MAX_LOCATIONS: usize = 64;

/// How a step ended.
pub(super) enum End {
    Returned(u64),
    /// The call stopped just before this access.
    Before(Hook),
}

pub(super) struct Stepper<'a> {
    harness: &'a mut Harness,
    /// The address of each aligned word that some call writes to, by location. It is `None` if no
    /// other actor runs.
    shared: Option<&'a mut Vec<usize>>,
    /// The page has a destructor, which writes to its `struct page`.
    typed: bool,
    pub(super) context: Context,
    pub(super) events: Vec<Event>,
    pub(super) progress: Progress,
    pub(super) site: Site,
    /// This step has made its one access to shared memory.
    spent: bool,
    /// This step has made a read for a debug assertion. Such a read may share a step with the next
    /// access, because it changes nothing that the rest of an interleaving could depend on.
    asserting: bool,
    /// The events of the latest access that is not plain, which later hooks may amend.
    latest: std::ops::Range<usize>,
}

impl<'a> Stepper<'a> {
    pub(super) fn new(
        harness: &'a mut Harness,
        shared: Option<&'a mut Vec<usize>>,
        typed: bool,
        context: Context,
    ) -> Self {
        Self {
            harness,
            shared,
            typed,
            context,
            events: Vec::new(),
            progress: Progress {
                other_pages: Some(0),
                ..Progress::default()
            },
            site: None,
            spent: false,
            asserting: false,
            latest: 0..0,
        }
    }

    fn fault(&mut self, kind: Kind, detail: &'static str) -> Stop {
        Stop::Fault(Finding::new(kind, detail), self.harness.site())
    }

    fn doubt(&mut self, why: &'static str) -> Stop {
        Stop::Doubt(why, self.harness.site())
    }

    /// Runs the prepared C for one step. If the call has already begun, it is stopped at the hook
    /// `pending`.
    pub(super) fn run(&mut self, mut pending: Option<Hook>) -> Result<End, Stop> {
        for _ in 0..MAX_HOOKS {
            let hook = match pending.take() {
                Some(hook) => hook,
                // SAFETY: This loop ends when the C returns or faults, and before a wild access.
                None => unsafe { self.harness.resume() }.map_err(|at| self.crash(at))?,
            };
            match hook.event {
                RETURN => return Ok(End::Returned(hook.value)),
                READ | WRITE | UPDATE if !self.access(hook)? => return Ok(End::Before(hook)),
                READ | WRITE | UPDATE => {}
                _ => self.other(hook)?,
            }
        }
        Err(self.endless())
    }

    fn endless(&mut self) -> Stop {
        self.fault(
            Kind::Hang,
            "a loop does not end, and reads nothing that another CPU could change",
        )
    }

    fn crash(&mut self, at: usize) -> Stop {
        match self.harness.region(self.context.actor, at, 0) {
            Region::Missing(symbol) => Stop::Missing(symbol, self.harness.site()),
            _ => self.fault(Kind::Crash, "the code faulted"),
        }
    }

    /// Lets the access that `hook` announces go ahead, or returns false if it belongs to the next
    /// step.
    fn access(&mut self, hook: Hook) -> Result<bool, Stop> {
        let region = self
            .harness
            .region(self.context.actor, hook.address, hook.size);
        let aside = self.harness.mode() & ASIDE != 0;
        let locations = match region {
            _ if hook.size == 0 => Vec::new(),
            Region::OwnStack => Vec::new(),
            // A stand-in reads the page only to check it, so its read is not a step.
            Region::Memmap if aside && hook.event == READ => return Ok(true),
            Region::Memmap | Region::Data if self.is_teardown(hook, aside) => Vec::new(),
            Region::Memmap | Region::Data => self.locations(hook)?,
            Region::OtherStack => return Err(self.doubt("one CPU uses the stack of another")),
            Region::Missing(symbol) => return Err(Stop::Missing(symbol, self.harness.site())),
            Region::Wild if hook.address < 4096 => {
                return Err(self.fault(Kind::Crash, "a NULL pointer was dereferenced"));
            }
            Region::Wild => return Err(self.fault(Kind::Crash, "a wild pointer was dereferenced")),
        };
        // Freeing and allocating change the other fields of a `struct page`. So other actors must
        // be able to run between an access to `_refcount` and a later access to those fields.
        let late_read = matches!(region, Region::Memmap) && !aside && self.progress.accesses != 0;
        let spent = self.spent || (self.asserting && self.context.debug != 0);
        if self.shared.is_some() && spent && (late_read || !locations.is_empty()) {
            return Ok(false);
        }
        if hook.event != READ && self.context.debug != 0 && !locations.is_empty() {
            let detail =
                "a debug assertion has a side effect, which is lost without CONFIG_DEBUG_VM";
            return Err(self.fault(Kind::Assertion, detail));
        }
        self.record(hook, &locations);
        Ok(true)
    }

    /// Returns whether an access is part of taking the page off its lists, which only the last put
    /// does.
    ///
    /// Such writes are saved in a `Memory`, but no other actor needs to run between two of them.
    fn is_teardown(&self, hook: Hook, aside: bool) -> bool {
        let mut fixtures = self.harness.fixtures.iter();
        match fixtures.position(|it| it.contains(&hook.address)) {
            Some(0) => {
                let words = hook.address & !3..hook.address + hook.size;
                let shared = self.shared.as_deref().map_or(&[][..], |it| it);
                let plain = hook.event == WRITE && hook.value == PLAIN && self.typed;
                (plain || aside) && !shared.iter().any(|word| words.contains(word))
            }
            other => other.is_some(),
        }
    }

    /// Returns the shared locations that an access overlaps.
    fn locations(&mut self, hook: Hook) -> Result<Vec<usize>, Stop> {
        let Some(shared) = self.shared.as_deref_mut() else {
            return Ok(Vec::new());
        };
        let words = hook.address & !3..hook.address + hook.size;
        let known = shared.len();
        for word in words.clone().step_by(4).filter(|_| hook.event != READ) {
            if shared.contains(&word) {
                continue;
            } else if shared.len() == MAX_LOCATIONS {
                shared.truncate(known);
                return Err(
                    self.doubt("the code writes to more memory than the explorer can track")
                );
            }
            shared.push(word);
        }
        if shared.len() != known {
            return Err(Stop::Restart);
        }
        Ok((0..known)
            .filter(|&location| words.contains(&shared[location]))
            .collect())
    }

    fn record(&mut self, hook: Hook, locations: &[usize]) {
        let debug = self.context.debug != 0;
        let mut order = hook.value;
        if order != PLAIN {
            order |= std::mem::take(&mut self.context.next_order);
            self.latest = self.events.len()..self.events.len() + locations.len();
        }
        for &location in locations {
            let touch = Touch {
                access: [Access::Read, Access::Write, Access::Update][(hook.event - READ) as usize],
                order: ORDERS[(order % PLAIN) as usize],
                location,
                has_result: order & NO_RESULT == 0,
                expects: (order & COMPARES != 0).then_some((order >> 32) as u32),
                exchanges: order & EXCHANGES != 0,
                debug,
                site: self.harness.site(),
            };
            self.progress.accesses += u32::from(location == WORD && !debug);
            self.progress.wrote |= touch.writes_the_word();
            self.events.push(Event::Touch(touch));
            self.spent |= !debug;
            self.asserting |= debug;
        }
    }

    fn amend(&mut self, change: impl Fn(&mut Touch)) {
        for event in &mut self.events[self.latest.clone()] {
            if let Event::Touch(touch) = event {
                change(touch);
            }
        }
    }

    /// Returns whether `free` frees an aligned group of pages that lies inside the caller's block.
    fn is_part_of_block(&self, free: Hook) -> bool {
        let index = (free.address - self.harness.memmap.start) / self.harness.sizeof_page;
        free.value <= index.trailing_zeros().into() && index >> self.context.order == 0
    }

    fn other(&mut self, hook: Hook) -> Result<(), Stop> {
        let region = self.harness.region(self.context.actor, hook.address, 0);
        match hook.event {
            CAS_FAILED => self.amend(|touch| touch.access = Access::FailedCas),
            LAST_ACQUIRES => self.amend(|touch| touch.order = Order::Acquire),
            NEXT_ORDER => self.context.next_order = hook.value,
            FENCE if self.context.debug != 0 || self.harness.mode() & ASIDE != 0 => {}
            FENCE => self.events.push(Event::Fence(FENCES[hook.value as usize])),
            ASSERTION => self.context.debug += 1,
            ASSERTED | WARNING => {
                self.context.debug -= u32::from(hook.event == ASSERTED);
                if hook.value != 0 && !self.progress.asserted {
                    (self.progress.asserted, self.site) = (true, self.harness.site());
                }
            }
            PANIC => return Err(self.fault(Kind::Assertion, "the code called BUG() or panic()")),
            FREED if hook.address == self.harness.memmap.start => {
                (self.progress.frees, self.progress.order) =
                    (self.progress.frees + 1, hook.value as u32);
                self.site = self.site.or(self.harness.site());
                self.events.push(Event::Freed);
            }
            FOUND if self.progress.finding.is_some() => {}
            FOUND => {
                let text = self.harness.bytes(hook.address, hook.size);
                let detail = String::from_utf8_lossy(&text).into_owned().leak();
                self.progress.finding = Some(Finding::new(KINDS[hook.value as usize], detail));
                self.site = self.harness.site();
            }
            FREED if matches!(region, Region::Memmap) && self.is_part_of_block(hook) => {
                self.progress.other_pages = self
                    .progress
                    .other_pages
                    .map(|other_pages| other_pages + (1 << hook.value));
            }
            FREED => return Err(self.fault(Kind::WrongDestructor, "the code freed the wrong page")),
            ASSEMBLY if matches!(region, Region::OwnStack) => {}
            ASSEMBLY => {
                return Err(
                    self.doubt("the explorer cannot follow inline assembly that uses memory")
                )
            }
            _ => return Err(self.endless()),
        }
        Ok(())
    }
}
