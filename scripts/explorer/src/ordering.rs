// SPDX-License-Identifier: GPL-2.0

//! Weak memory: whether the calls give their callers the orderings that mm relies on.
//!
//! Accesses to one location are coherent on every machine, so the orders that are explored already
//! hold every value that the word can be read with. What a weak machine adds is that a caller's
//! other accesses may pass those to the word. The rules here are those of the kernel's memory
//! model for the cycles that matter, and `tests/litmus/test_agreement.py` holds them to herd7.
//!
//! Two of the orderings pass accesses to the payload from one caller to another:
//!
//! ```text
//! before an unfreeze  ->  after a get that succeeds later
//! before a put        ->  after the last put, and after a freeze that succeeds later
//! ```
//!
//! Each such access is a *token*, and a *view* is a set of tokens. Views travel as in the model: a
//! barrier puts one into the location that is written next, atomic updates keep it there, a plain
//! store replaces it, and a read takes it out. A token that is due to a caller, and has not
//! reached it in that way, is a missing barrier.
//!
//! The other two keep a call's own write before its caller's later reads:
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

/// The low half has the tokens of writes, and the high half those of reads.
pub(crate) type View = u128;

pub(crate) const MAX_TOKENS: usize = 64;
pub(crate) const WRITES: View = u64::MAX as View;
pub(crate) const READS: View = !WRITES;

/// The token of a write and that of a read, for the line with this `number`.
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
    /// The one token that is shown, if the edge is one that passes tokens.
    pub(crate) token: View,
}

impl Gap {
    pub(crate) fn detail(self) -> &'static str {
        match (self.edge, self.token & READS != 0) {
            (Edge::UnfreezeThenGet, false) => {
                "a get may not see what was written before the unfreeze"
            }
            (Edge::UnfreezeThenGet, true) => {
                "a read before the unfreeze may be made late, and see what a later getter writes"
            }
            (Edge::PutThenLastPut, false) => {
                "the last put may not see what was written before another put"
            }
            (Edge::PutThenLastPut, true) => {
                "a read before a put may be made late, and see the page after it has been freed"
            }
            (Edge::PutThenFreeze, false) => "a freeze may not see what was written before a put",
            (Edge::PutThenFreeze, true) => {
                "a read before a put may be made late, and see what a later freezer writes"
            }
            (Edge::GetThenRead, _) => {
                "a getter's next read may be made before others see its reference, so GUP-fast \
                 and reclaim can both win"
            }
            (Edge::LastPutThenRead, _) => {
                "the last putter's next read may be made before others see the count at 0, so a \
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

/// What a full barrier orders, if it takes in a call's accesses up to some point.
#[derive(Clone, Copy, Default, Hash)]
struct Past {
    /// The caller's own tokens, and all that the call has read.
    known: View,
    /// The sum of its changes to the count.
    change: i32,
    /// In a put: the count has been above zero since the call last used the word.
    live: bool,
}

/// A call that has begun.
#[derive(Clone, Default, Hash)]
struct Running {
    puts: bool,
    now: Past,
    /// That as it was at the latest point which a full barrier has taken in.
    fenced: Past,
    /// That as it was at `smp_mb__before_atomic()`, for the next update to order.
    before_atomic: Option<Past>,
    /// That as it was after the latest update, for `smp_mb__after_atomic()` to order.
    after_atomic: Option<Past>,
    /// The tokens that are ordered before all its later reads.
    seen: View,
    /// Those that it has read with a result. `smp_rmb()` orders them, and so does a branch.
    returned: View,
    /// Those that its own writes stand for, which `smp_wmb()` orders.
    written: View,
    /// The reads that are ordered before one of its reads of the word, and so before its writes.
    behind_word: View,
    had_barrier: bool,
    /// Whether a full barrier came before its first change to the count.
    fenced_first: Option<bool>,
    unordered: Option<Unordered>,
    /// Once it has freed the page: the tokens that it lacked then, and whether it was too early.
    at_free: Option<(View, bool)>,
}

#[derive(Clone, Default, Hash)]
struct Cpu {
    /// The tokens that callers rely on it to pass on.
    due: View,
    /// Those that even its relaxed writes carry.
    released: View,
    call: Option<Box<Running>>,
}

#[derive(Clone, Hash)]
pub(crate) struct Views {
    cpus: Vec<Cpu>,
    /// By location. Those past the end are empty.
    carried: Vec<View>,
    unfrozen: View,
    put: View,
}

/// How a call that has returned was ordered.
#[derive(Default)]
pub(crate) struct Ordered {
    /// An ordering of tokens that it lacked.
    pub(crate) passing: Option<Gap>,
    /// An ordering before its caller's later reads that it lacked.
    pub(crate) buffering: Option<Gap>,
    /// It changed the count without a full barrier on either side.
    pub(crate) weaker: bool,
}

impl Running {
    /// Orders the `past` before all that follows. Gives the tokens that later writes carry.
    fn full_barrier(&mut self, past: Past) -> View {
        self.seen |= past.known;
        self.fenced.change = past.change;
        self.fenced.live &= past.live;
        self.had_barrier = true;
        // Each of these took in no more than the present.
        (self.before_atomic, self.after_atomic) = (None, None);
        past.known
    }

    /// Gives the tokens that later writes carry because of `fence`.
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

    /// The read of `touch`, from a location that has `carried` in it.
    fn read(&mut self, touch: &Touch, carried: View, released: &mut View) {
        self.now.known |= carried;
        let mut behind = carried;
        if touch.has_result {
            self.returned |= carried;
            behind |= self.seen & self.returned;
        }
        if touch.ordering() == Order::Acquire {
            self.seen |= carried;
            *released |= carried & READS;
        }
        if touch.location == WORD {
            self.behind_word |= behind & READS;
        }
    }

    /// The tokens among `due` that are not ordered before the caller's later accesses.
    fn lacks(&self, due: View) -> View {
        // The caller's writes depend on the result, and that orders them after a read.
        due & !self.seen & !(self.returned & READS)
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

    /// The last is that of the references that no actor holds.
    fn cpu(&mut self, actor: usize) -> &mut Cpu {
        let last = self.cpus.len() - 1;
        &mut self.cpus[actor.min(last)]
    }

    /// `actor` has made the accesses to the payload that `tokens` stand for.
    pub(crate) fn access(&mut self, actor: usize, tokens: View) {
        self.cpu(actor).due |= tokens;
    }

    /// Mainline sets a new count by a plain store, so what came before is the caller's to order.
    pub(crate) fn forget(&mut self) {
        (self.unfrozen, self.put) = (0, 0);
        self.cpus.iter_mut().for_each(|cpu| cpu.due = 0);
    }

    /// `drops` says that the call gives up references, and must pass the caller's accesses on.
    pub(crate) fn begin(&mut self, actor: usize, verb: Verb, drops: bool) {
        let due = self.cpu(actor).due;
        let now = Past {
            known: due,
            change: 0,
            live: verb.puts(),
        };
        self.cpu(actor).call = Some(Box::new(Running {
            puts: verb.puts(),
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

    /// Gives the earlier access of the call that nothing had ordered before this one.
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

        self.carried[location] = carried;
        while self.carried.last() == Some(&0) {
            self.carried.pop();
        }
        earlier
    }

    /// The count has changed to a value above zero, which any CPU may go on finding for a while.
    fn note_live(&mut self) {
        let calls = self.cpus.iter_mut().filter_map(|cpu| cpu.call.as_mut());
        for call in calls.filter(|call| call.puts) {
            (call.now.live, call.fenced.live) = (true, true);
            let waiting = [&mut call.before_atomic, &mut call.after_atomic];
            waiting.into_iter().flatten().for_each(|it| it.live = true);
        }
    }

    /// `actor`'s call frees the page. A barrier that comes after that is too late.
    pub(crate) fn freed(&mut self, actor: usize) {
        let put = self.put;
        if let Some(call) = &mut self.cpu(actor).call {
            let now = (call.lacks(put), call.fenced.live);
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
        let (edge, arrived, lacking) = match verb {
            Verb::TryGet if succeeded => {
                ordered.buffering = (unfenced && fenced <= 0).then_some(gap(Edge::GetThenRead));
                (Edge::UnfreezeThenGet, unfrozen, call.lacks(unfrozen))
            }
            Verb::Freeze if succeeded => (Edge::PutThenFreeze, put, call.lacks(put)),
            _ if succeeded && verb.puts() => {
                let (lacking, early) = call.at_free.unwrap_or((call.lacks(put), call.fenced.live));
                ordered.buffering = early.then_some(gap(Edge::LastPutThenRead));
                (Edge::PutThenLastPut, put, lacking)
            }
            _ => (Edge::PutThenLastPut, 0, 0),
        };
        // A lost write is the plainer of the two faults, and has the lower token.
        ordered.passing = (lacking != 0).then(|| Gap {
            edge,
            token: 1 << lacking.trailing_zeros(),
        });
        // They count as the caller's own from here on, so that one missing barrier is blamed once.
        cpu.due |= arrived;
        cpu.released &= cpu.due;
        ordered
    }
}
