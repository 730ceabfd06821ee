// SPDX-License-Identifier: GPL-2.0

//! Checks that the calls give their callers the memory orderings that mm relies on.
//!
//! Accesses to one location are coherent on every machine, so the explored interleavings already
//! cover every value that a read of `_refcount` can return. But a weakly ordered machine may also
//! reorder a caller's other accesses with those to `_refcount`. The rules here are those of the
//! kernel's memory model for the cycles that matter, and `tests/litmus/test_agreement.py` checks
//! them against herd7.
//!
//! Two of the orderings pass accesses to the payload from one caller to another:
//!
//! ```text
//! before an unfreeze  ->  after a get that succeeds later
//! before a put        ->  after the last put, and after a freeze that succeeds later
//! ```
//!
//! Each such access is represented by a *token*, and a *view* is a set of tokens. Views propagate
//! as in the memory model: a barrier attaches the CPU's view to the location that is written next,
//! an atomic update keeps the view there, a plain store replaces it, and a read picks it up. If a
//! caller relies on a token that has not reached it in this way, a barrier is missing.
//!
//! A CPU may read its own write from its store buffer. Such a read picks up only the tokens of the
//! reads from which the written value was computed.
//!
//! The other two orderings keep a call's own write before its caller's later reads:
//!
//! ```text
//! a get that succeeds  ->  the getter's later reads
//! the last put         ->  the putter's later reads
//! ```
//!
//! Only a full barrier after the write does that. Without it a CPU that writes elsewhere and then
//! reads the count may find the old count, while the caller misses that CPU's write.

use crate::{
    protocol::Order,
    subject::{Access, Fence, Touch, WORD},
    text::race::Verb,
    traffic::Unordered,
    util::named,
};
use std::collections::BTreeMap;

/// A set of tokens. The low half has the tokens of writes, and the high half those of reads.
pub(crate) type View = u128;

pub(crate) const MAX_TOKENS: usize = 64;
pub(crate) const WRITES: View = u64::MAX as View;
pub(crate) const READS: View = !WRITES;

/// Returns the write token and the read token of the line with this `number`.
pub(crate) fn tokens(number: usize) -> View {
    (1 | 1 << MAX_TOKENS) << (number % MAX_TOKENS)
}

named! {
    /// The orderings that mm relies on.
    Edge {
        UnfreezeThenGet "unfreeze_then_get",
        PutThenLastPut "put_then_last_put",
        PutThenFreeze "put_then_freeze",
        GetThenRead "get_then_read",
        LastPutThenRead "last_put_then_read",
    }
}

/// An ordering that a call did not give.
#[derive(Clone, Copy)]
pub(crate) struct Gap {
    pub(crate) edge: Edge,
    /// The missing token that the report shows, or 0 if this ordering passes no tokens.
    pub(crate) token: View,
}

impl Gap {
    pub(crate) fn detail(self) -> &'static str {
        match (self.edge, self.token & READS != 0) {
            (Edge::UnfreezeThenGet, false) => {
                "a get may not see what was written before the unfreeze"
            }
            (Edge::UnfreezeThenGet, true) => {
                "a read before the unfreeze may be reordered after it, and see what a later \
                 getter writes"
            }
            (Edge::PutThenLastPut, false) => {
                "the last put may not see what was written before another put"
            }
            (Edge::PutThenLastPut, true) => {
                "a read before a put may be reordered after it, and see the page after it has \
                 been freed"
            }
            (Edge::PutThenFreeze, false) => "a freeze may not see what was written before a put",
            (Edge::PutThenFreeze, true) => {
                "a read before a put may be reordered after it, and see what is written after a \
                 later freeze"
            }
            (Edge::GetThenRead, _) => {
                "a read after a get may happen before other CPUs see the new reference, so \
                 GUP-fast can pin a folio that reclaim goes on to free"
            }
            (Edge::LastPutThenRead, _) => {
                "a read after the last put may happen before other CPUs see the count at 0, so a \
                 wake-up for a DAX page can be lost"
            }
        }
    }
}

/// What an access did to the count, as the code under test reads that.
#[derive(Clone, Copy)]
pub(crate) struct Effect {
    pub(crate) change: i32,
    /// The count is not zero afterwards.
    pub(crate) live: bool,
}

/// The effects of a call's accesses up to some point, which a full barrier at that point orders.
#[derive(Clone, Copy, Default, Hash)]
struct Past {
    /// The caller's own tokens, and every token that the call has read.
    known: View,
    /// The sum of the call's changes to the count.
    change: i32,
    /// The call is a put, and the count has been above zero since the call last accessed
    /// `_refcount`.
    live: bool,
}

/// A call that has begun.
#[derive(Clone, Default, Hash)]
struct Running {
    puts: bool,
    freezes: bool,
    now: Past,
    /// The value of `now` at the latest point that a full barrier has ordered.
    fenced: Past,
    /// The value of `now` at `smp_mb__before_atomic()`, which the next atomic update orders.
    before_atomic: Option<Past>,
    /// The value of `now` after the latest atomic update, which `smp_mb__after_atomic()` orders.
    after_atomic: Option<Past>,
    /// The tokens that are ordered before all of the call's later reads.
    seen: View,
    /// The tokens that the call has read by an access that returns a value. `smp_rmb()` orders
    /// them, and so does a control dependency.
    returned: View,
    /// The tokens that the call's own writes carry, which `smp_wmb()` orders.
    written: View,
    /// The read tokens that are ordered before one of the call's reads of `_refcount`, and
    /// therefore before its writes to `_refcount`.
    behind_word: View,
    /// For each location that this call was the last to write, the tokens that the location carries
    /// but that the call would not pick up by reading it. No entry is empty.
    buffered: BTreeMap<usize, View>,
    had_barrier: bool,
    /// Whether a full barrier came before the call's first change to the count.
    fenced_first: Option<bool>,
    unordered: Option<Unordered>,
    /// Set when the call frees the page: the tokens that it lacked then, and whether it had yet to
    /// make a full barrier after its put.
    at_free: Option<(View, bool)>,
}

#[derive(Clone, Default, Hash)]
struct Cpu {
    /// The tokens that callers rely on this CPU to pass on.
    due: View,
    /// The tokens that every write of this CPU carries, even a relaxed one.
    released: View,
    call: Option<Box<Running>>,
}

#[derive(Clone, Hash)]
pub(crate) struct Views {
    cpus: Vec<Cpu>,
    /// The view that each location carries. A location past the end carries none.
    carried: Vec<View>,
    unfrozen: View,
    put: View,
}

/// How a call that has returned was ordered.
#[derive(Default)]
pub(crate) struct Ordered {
    /// The call failed to order an earlier caller's access before its own caller's accesses.
    pub(crate) passing: Option<Gap>,
    /// The call failed to order its own write before its caller's later reads.
    pub(crate) buffering: Option<Gap>,
    /// The call changed the count, and lacked a full barrier before or after that change.
    pub(crate) weaker: bool,
}

impl Running {
    /// Orders `past` before everything that follows. Returns the tokens that later writes carry.
    fn full_barrier(&mut self, past: Past) -> View {
        self.seen |= past.known;
        self.fenced.change = past.change;
        self.fenced.live &= past.live;
        self.had_barrier = true;
        // These barriers are pending for earlier accesses only, so they have nothing to add.
        (self.before_atomic, self.after_atomic) = (None, None);
        past.known
    }

    /// Applies `fence`, and returns the tokens that later writes carry because of it.
    fn fence(&mut self, fence: Fence) -> View {
        self.unordered = self.unordered.and_then(|it| it.past(fence));
        match fence {
            Fence::Full => return self.full_barrier(self.now),
            Fence::Write => return self.written,
            Fence::Read => self.seen |= self.returned,
            Fence::BeforeAtomic => self.before_atomic = Some(self.now),
            Fence::AfterAtomic => {
                let waiting = self.before_atomic;
                let released = self.after_atomic.map(|past| self.full_barrier(past));
                self.before_atomic = waiting;
                return released.unwrap_or(0);
            }
        }
        0
    }

    /// Applies the read half of `touch`, from a location that carries the view `carried`.
    fn read(&mut self, touch: &Touch, carried: View, released: &mut View) {
        self.now.known |= carried;
        let picked = self.picks_up(touch.location, carried);
        let mut behind = carried;
        if touch.has_result {
            self.returned |= picked;
            behind |= self.seen & self.returned;
        }
        if touch.ordering() == Order::Acquire {
            self.seen |= picked;
            *released |= picked & READS;
        }
        if touch.location == WORD {
            self.behind_word |= behind & READS;
        }
    }

    /// Returns the tokens that are ordered before a read of `location`, which carries `carried`.
    fn picks_up(&self, location: usize, carried: View) -> View {
        let buffered = self.buffered.get(&location).copied().unwrap_or(0);
        carried & (self.seen | !buffered)
    }

    /// Returns the tokens of the reads from which the value that `touch` writes is computed.
    ///
    /// The explorer cannot see data dependencies. It assumes that a compare-and-swap in a get or a
    /// put derives the new count from an earlier read, and that any other stores a constant.
    fn dependencies(&self, touch: &Touch, carried: View, did: Effect) -> View {
        match (touch.access, touch.expects) {
            (Access::Update, None) if !touch.exchanges => self.picks_up(touch.location, carried),
            (Access::Update, Some(_)) if did.change != 0 && !self.freezes => self.returned,
            _ => 0,
        }
    }

    /// Returns the tokens in `due` that are not ordered before the caller's later accesses.
    ///
    /// `released` are the tokens that all of the CPU's later writes carry.
    fn lacks(&self, due: View, released: View) -> View {
        // A read only has to come before the caller's writes. It is enough that those depend on
        // the result, or that `smp_wmb()` orders them after a write that carries the token.
        due & !self.seen & !((self.returned | released) & READS)
    }
}

impl Views {
    pub(crate) fn new(actors: usize) -> Self {
        Self {
            cpus: vec![Cpu::default(); actors + 1],
            carried: Vec::new(),
            unfrozen: 0,
            put: 0,
        }
    }

    /// Returns the actor's CPU. The last CPU belongs to the holders that are not actors.
    fn cpu(&mut self, actor: usize) -> &mut Cpu {
        let last = self.cpus.len() - 1;
        &mut self.cpus[actor.min(last)]
    }

    /// Records that `actor` has made the accesses to the payload that `tokens` stand for.
    pub(crate) fn access(&mut self, actor: usize, tokens: View) {
        self.cpu(actor).due |= tokens;
    }

    /// Forgets the tokens that are due, because the page gets a new count.
    ///
    /// Mainline sets a new count with a plain store, so the caller has to order what came before.
    pub(crate) fn forget(&mut self) {
        (self.unfrozen, self.put) = (0, 0);
        self.cpus.iter_mut().for_each(|cpu| cpu.due = 0);
    }

    /// Records the start of a call. `drops` is true if the call gives up references, and so must
    /// pass on the caller's accesses.
    pub(crate) fn begin(&mut self, actor: usize, verb: Verb, drops: bool) {
        let due = self.cpu(actor).due;
        let now = Past {
            known: due,
            change: 0,
            live: verb.puts(),
        };
        self.cpu(actor).call = Some(Box::new(Running {
            puts: verb.puts(),
            freezes: verb == Verb::Freeze,
            now,
            fenced: Past { known: 0, ..now },
            returned: due & READS,
            seen: due & WRITES,
            written: due & WRITES,
            ..Running::default()
        }));
        if verb == Verb::Unfreeze {
            self.unfrozen = due;
        } else if drops {
            self.put |= due;
        }
    }

    pub(crate) fn fence(&mut self, actor: usize, fence: Fence) {
        let Cpu { released, call, .. } = self.cpu(actor);
        if let Some(call) = call {
            *released |= call.fence(fence);
        }
    }

    /// Applies one access. Returns the call's previous access if nothing orders the two.
    pub(crate) fn touch(&mut self, actor: usize, touch: &Touch, did: Effect) -> Option<Unordered> {
        if did.change != 0 && did.live {
            self.note_live();
        }
        let location = touch.location;
        self.carried.resize(self.carried.len().max(location + 1), 0);
        let mut carried = self.carried[location];
        let Cpu { released, call, .. } = self.cpu(actor);
        let call = call.as_mut()?;
        let order = touch.ordering();
        let dependencies = call.dependencies(touch, carried, did);

        if order == Order::Full {
            *released |= call.full_barrier(call.now);
        } else if let Some(past) = call.before_atomic.filter(|_| touch.access.is_rmw()) {
            *released |= call.full_barrier(past);
        }
        if touch.access != Access::Write {
            call.read(touch, carried, released);
        }
        if touch.writes() {
            let mut sent = *released;
            if order == Order::Release {
                sent |= call.now.known;
            }
            if location == WORD {
                sent |= call.behind_word;
            }
            carried = if touch.access == Access::Update {
                carried | sent
            } else {
                sent
            };
            call.written |= carried;
        }
        if did.change != 0 {
            call.now.change = call.now.change.wrapping_add(did.change);
            call.fenced_first.get_or_insert(call.had_barrier);
        }
        if location == WORD || did.change != 0 {
            call.now.live = call.puts && did.live;
        }
        if order == Order::Full {
            *released |= call.full_barrier(call.now);
        } else if touch.access.is_rmw() {
            call.after_atomic = Some(call.now);
        }
        let earlier = std::mem::replace(&mut call.unordered, Unordered::after(touch));

        if touch.writes() {
            let buffered = carried & !(dependencies | call.seen);
            self.note_write(actor, location, buffered);
        }
        self.carried[location] = carried;
        while self.carried.last() == Some(&0) {
            self.carried.pop();
        }
        earlier
    }

    /// Records that `actor` is the last to have written `location`. See [`Running::buffered`].
    fn note_write(&mut self, actor: usize, location: usize, buffered: View) {
        for call in self.cpus.iter_mut().filter_map(|cpu| cpu.call.as_mut()) {
            call.buffered.remove(&location);
        }
        if let Some(call) = self.cpu(actor).call.as_mut().filter(|_| buffered != 0) {
            call.buffered.insert(location, buffered);
        }
    }

    /// Records that the count has changed to a value above zero, which any CPU may keep reading for
    /// a while.
    fn note_live(&mut self) {
        let calls = self.cpus.iter_mut().filter_map(|cpu| cpu.call.as_mut());
        for call in calls.filter(|call| call.puts) {
            (call.now.live, call.fenced.live) = (true, true);
            let waiting = [&mut call.before_atomic, &mut call.after_atomic];
            waiting.into_iter().flatten().for_each(|it| it.live = true);
        }
    }

    /// Records that `actor`'s call frees the page. A barrier that comes after the free is too late.
    pub(crate) fn freed(&mut self, actor: usize) {
        let put = self.put;
        let Cpu { released, call, .. } = self.cpu(actor);
        if let Some(call) = call {
            let now = (call.lacks(put, *released), call.fenced.live);
            call.at_free.get_or_insert(now);
        }
    }

    pub(crate) fn end(&mut self, actor: usize, verb: Verb, succeeded: bool) -> Ordered {
        let (unfrozen, put) = (self.unfrozen, self.put);
        let cpu = self.cpu(actor);
        let Some(call) = cpu.call.take() else {
            return Ordered::default();
        };
        let (fenced, unfenced) = (call.fenced.change, call.now.change != call.fenced.change);
        let mut ordered = Ordered {
            weaker: call.fenced_first == Some(false) || (unfenced && fenced == 0),
            ..Ordered::default()
        };
        let gap = |edge| Gap { edge, token: 0 };
        let lacks = |due| call.lacks(due, cpu.released);
        let (edge, arrived, lacking) = match verb {
            Verb::TryGet if succeeded => {
                ordered.buffering = (unfenced && fenced <= 0).then_some(gap(Edge::GetThenRead));
                (Edge::UnfreezeThenGet, unfrozen, lacks(unfrozen))
            }
            Verb::Freeze if succeeded => (Edge::PutThenFreeze, put, lacks(put)),
            _ if succeeded && verb.puts() => {
                let (lacking, early) = call.at_free.unwrap_or((lacks(put), call.fenced.live));
                ordered.buffering = early.then_some(gap(Edge::LastPutThenRead));
                (Edge::PutThenLastPut, put, lacking)
            }
            _ => (Edge::PutThenLastPut, 0, 0),
        };
        // Report the lowest token. That prefers a missed write, which is easier to understand than
        // a late read.
        ordered.passing = (lacking != 0).then(|| Gap {
            edge,
            token: 1 << lacking.trailing_zeros(),
        });
        // The caller is taken to have these tokens from now on, so that a missing barrier is
        // reported only once.
        cpu.due |= arrived;
        cpu.released &= cpu.due;
        ordered
    }
}
