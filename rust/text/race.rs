// SPDX-License-Identifier: GPL-2.0

//! Race files: an interleaving as text. `Documentation/replay.rst` describes the format.

use super::{check_encoding, choice, flag, is, lines, number, Cause, Fault, Vocabulary, Words};
use core::fmt;

pub(crate) const MAX_ACTORS: usize = 16;
pub(crate) const MAX_STEPS: usize = 1024;
const MAX_NAME: usize = 16;
const MAX_WORD: u64 = u32::MAX as u64;

/// An actor's name, in upper case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Name([u8; MAX_NAME]);

impl Name {
    fn new(word: &[u8]) -> Option<Self> {
        let mut name = Self::default();
        name.0.get_mut(..word.len())?.copy_from_slice(word);
        name.0.make_ascii_uppercase();
        let plain = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        (name.0[0].is_ascii_alphabetic() && word.iter().all(plain)).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = self.0.iter().position(|&byte| byte == 0);
        write!(f, "{}", self.0[..length.unwrap_or(MAX_NAME)].escape_ascii())
    }
}

/// The word of a page that starts dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeadWord {
    /// The protocol's own.
    Frozen,
    /// One failed get short of the protocol's reset.
    Brink,
    Raw(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Live(u32),
    Frozen(DeadWord),
    Free(DeadWord),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    TryGet,
    Get,
    Put,
    PutOwn,
    Dec,
    Freeze,
    Unfreeze,
    Set,
    Alloc,
    Read,
    Write,
    Resume,
}

impl Verb {
    #[rustfmt::skip]
    const ALL: &[Self] = &[
        Self::TryGet, Self::Get, Self::Put, Self::PutOwn, Self::Dec, Self::Freeze,
        Self::Unfreeze, Self::Set, Self::Alloc, Self::Read, Self::Write, Self::Resume,
    ];
    #[rustfmt::skip]
    const NAMES: &[&str] = &[
        "try_get", "get", "put", "put_own", "dec", "freeze",
        "unfreeze", "set", "alloc", "read", "write", "resume",
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) line: usize,
    pub(crate) actor: usize,
    pub(crate) verb: Verb,
    /// The references, or for `alloc` the order.
    pub(crate) n: u32,
    /// Stall after this many accesses to the word; 0 for never.
    pub(crate) pause: u32,
}

/// The operation as it would be written.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Verb::NAMES[self.verb as usize])?;
        match (self.verb, self.n) {
            (Verb::Read | Verb::Write | Verb::Resume, _) | (Verb::Alloc, 0) => {}
            (Verb::Alloc, order) => write!(f, " order={order}")?,
            (Verb::TryGet | Verb::Get | Verb::Put | Verb::PutOwn | Verb::Dec, 1) => {}
            (_, n @ ..=0xffff) => write!(f, " {n}")?,
            (_, n) => write!(f, " {n:#x}")?,
        }
        match self.pause {
            0 => Ok(()),
            1 => f.write_str(" pause"),
            n => write!(f, " pause={n}"),
        }
    }
}

/// Everything in a race but its steps.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Race {
    /// An index into [`Vocabulary::protocols`].
    pub(crate) protocol: Option<usize>,
    /// An index into [`Vocabulary::bugs`].
    pub(crate) bug: Option<usize>,
    pub(crate) guard: Option<bool>,
    pub(crate) readonly: Option<bool>,
    /// Present if there is any step.
    pub(crate) start: Option<Start>,
    pub(crate) holds: [u32; MAX_ACTORS],
    names: [Name; MAX_ACTORS],
    actors: usize,
    paused: [bool; MAX_ACTORS],
    steps: usize,
}

fn operand<'a>(words: &mut Words<'a>, after: &'a [u8]) -> Result<&'a [u8], Fault<'a>> {
    words.eat("=");
    let missing = Fault::other(after, "a value must follow");
    words.next().ok_or(missing)
}

fn count(word: &[u8]) -> Result<u32, Fault<'_>> {
    Ok(number(word, "a count", 1, MAX_WORD)? as u32)
}

/// A setting that is on when it stands alone.
fn switch<'a>(words: &mut Words<'a>, what: &'static str) -> Result<bool, Fault<'a>> {
    words.eat("=");
    words.next().map_or(Ok(true), |word| flag(word, what))
}

fn once<'a, T>(slot: &mut Option<T>, word: &'a [u8], value: T) -> Result<(), Fault<'a>> {
    match slot.replace(value) {
        Some(_) => Err(Fault::other(word, "this line is given twice")),
        None => Ok(()),
    }
}

fn start<'a>(word: &'a [u8], words: &mut Words<'a>) -> Result<Start, Fault<'a>> {
    let dead = if is(word, "frozen") {
        Start::Frozen
    } else if is(word, "free") {
        Start::Free
    } else {
        let cause = "start takes a count from 1 to 0xffffffff, 'frozen', 'free' or 'free raw=0'";
        return count(word)
            .map(Start::Live)
            .map_err(|fault| match fault.cause {
                Cause::Range(..) => Fault::other(word, cause),
                _ => fault,
            });
    };
    if !words.eat("raw") {
        return Ok(dead(DeadWord::Frozen));
    }
    Ok(dead(match words.value(b"raw")? {
        raw if is(raw, "brink") => DeadWord::Brink,
        raw => DeadWord::Raw(number(raw, "raw", 0, MAX_WORD)? as u32),
    }))
}

impl Race {
    /// Calls `sink` for each step, at most [`MAX_STEPS`] times.
    pub(crate) fn parse<'a>(
        text: &'a [u8],
        vocabulary: &Vocabulary,
        mut sink: impl FnMut(Step),
    ) -> Result<Self, Fault<'a>> {
        check_encoding(text)?;
        let mut race = Self::default();
        for (line, mut words) in (1..).zip(lines(text)) {
            let Some(first) = words.next() else { continue };
            let step = race
                .line(first, &mut words, vocabulary)
                .and_then(|step| match words.next() {
                    Some(extra) => Err(Fault::other(extra, "nothing more fits on this line")),
                    None => Ok(step),
                })
                .map_err(|fault| Fault { line, ..fault })?;
            if let Some(step) = step {
                sink(Step { line, ..step });
            }
        }
        Ok(race)
    }

    pub(crate) fn actors(&self) -> &[Name] {
        &self.names[..self.actors]
    }

    fn line<'a>(
        &mut self,
        first: &'a [u8],
        words: &mut Words<'a>,
        vocabulary: &Vocabulary,
    ) -> Result<Option<Step>, Fault<'a>> {
        const SETTINGS: &[&str] = &["protocol", "bug", "guard", "readonly", "start", "holds"];

        if self.protocol.is_none() && !is(first, "protocol") {
            return Err(Fault::other(
                first,
                "the first line must be 'protocol NAME'",
            ));
        }
        let Some(&setting) = SETTINGS.iter().find(|name| is(first, name)) else {
            return self.step(first, words, vocabulary.max_order).map(Some);
        };
        if self.steps != 0 {
            return Err(Fault::other(first, "this must come before the first step"));
        }
        match setting {
            "protocol" => {
                let index = choice(operand(words, first)?, setting, vocabulary.protocols)?;
                once(&mut self.protocol, first, index)
            }
            "bug" => {
                let index = choice(operand(words, first)?, setting, vocabulary.bugs)?;
                once(&mut self.bug, first, index)
            }
            "guard" => once(&mut self.guard, first, switch(words, setting)?),
            "readonly" => once(&mut self.readonly, first, switch(words, setting)?),
            "start" => once(
                &mut self.start,
                first,
                start(operand(words, first)?, words)?,
            ),
            _ => self.holder(first, words),
        }
        .map(|()| None)
    }

    fn holder<'a>(&mut self, first: &'a [u8], words: &mut Words<'a>) -> Result<(), Fault<'a>> {
        let name = operand(words, first)?;
        let actor = self.actor(name)?;
        let word = operand(words, name)?;
        if core::mem::replace(&mut self.holds[actor], count(word)?) != 0 {
            return Err(Fault::other(name, "this actor has a 'holds' line already"));
        }
        let total: u64 = self.holds.iter().map(|&n| u64::from(n)).sum();
        let cause = match self.start {
            None => "a 'start' line must come before this",
            Some(Start::Free(_)) => "nobody holds a free page",
            Some(Start::Frozen(_)) if total != self.holds[actor].into() => {
                "a frozen page has one holder, its freezer"
            }
            Some(Start::Live(count)) if total > count.into() => {
                "the holders have more references than 'start' gives"
            }
            Some(_) => return Ok(()),
        };
        Err(Fault::other(first, cause))
    }

    fn actor<'a>(&mut self, word: &'a [u8]) -> Result<usize, Fault<'a>> {
        let cause = "an actor's name is a letter, then up to 15 letters, digits or '_'";
        let name = Name::new(word).ok_or(Fault::other(word, cause))?;
        if let Some(actor) = self.actors().iter().position(|&known| known == name) {
            return Ok(actor);
        }
        let slot = self.names.get_mut(self.actors);
        *slot.ok_or(Fault::other(word, "a race has at most 16 actors"))? = name;
        self.actors += 1;
        Ok(self.actors - 1)
    }

    fn step<'a>(
        &mut self,
        name: &'a [u8],
        words: &mut Words<'a>,
        max_order: u32,
    ) -> Result<Step, Fault<'a>> {
        if self.start.is_none() {
            return Err(Fault::other(name, "a 'start' line must come before this"));
        }
        if self.steps == MAX_STEPS {
            return Err(Fault::other(b"", "a race has at most 1024 steps"));
        }
        let actor = self.actor(name)?;
        let missing = Fault::other(name, "an operation must follow the actor's name");
        let word = words.next().ok_or(missing)?;
        let verb = Verb::ALL[choice(word, "operation", Verb::NAMES)?];
        let given = words.peek().filter(|word| !is(word, "pause"));
        let n = match (verb, given) {
            (Verb::Alloc, _) if words.eat("order") => {
                number(words.value(b"order")?, "order", 0, max_order.into())? as u32
            }
            (Verb::Alloc | Verb::Read | Verb::Write | Verb::Resume, _) => 0,
            (_, Some(_)) => count(operand(words, word)?)?,
            (Verb::Freeze | Verb::Unfreeze | Verb::Set, None) => {
                return Err(Fault::other(word, "a count must follow"));
            }
            (_, None) => 1,
        };
        let pause = if !words.eat("pause") {
            0
        } else if matches!(verb, Verb::Read | Verb::Write) {
            return Err(Fault::other(
                word,
                "it makes no access to the word to pause after",
            ));
        } else if words.peek() == Some(b"=") {
            number(words.value(b"pause")?, "pause", 1, 1000)? as u32
        } else {
            1
        };
        if core::mem::replace(&mut self.paused[actor], pause != 0) && verb != Verb::Resume {
            return Err(Fault::other(name, "this actor is paused: resume it first"));
        }
        self.steps += 1;
        Ok(Step {
            line: 0,
            actor,
            verb,
            n,
            pause,
        })
    }
}
