// SPDX-License-Identifier: GPL-2.0

//! The lines of a race that come before its steps.

use super::{
    keywords::begins_a_step,
    scope::{count, leftover, Scope, MAX_WORD},
    tokens::Tokens,
    Context, DeadWord, Function, Name, PageType, Race, Start, Symbol, Verb,
};
use crate::{
    text::{choice, flag, is, number, Cause, Fault, Vocabulary},
    util::display,
};
use core::fmt::Display;

#[rustfmt::skip]
pub(super) const SETTINGS: &[&str] = &[
    "protocol", "bug", "guard", "readonly", "start", "holds", "marked", "linearizable",
    "balanced", "hardirq", "softirq", "flip", "helper",
];

/// Reads the value of an on/off setting. With no value, the setting is on.
fn switch<'a>(tokens: &mut Tokens<'a>, what: &'static str) -> Result<bool, Fault<'a>> {
    tokens.eat("=");
    match tokens.peek().filter(|_| !tokens.at_end()) {
        Some(word) => flag(tokens.operand(word)?, what),
        None => Ok(true),
    }
}

fn once<'a, T>(slot: &mut Option<T>, word: &'a [u8], value: T) -> Result<(), Fault<'a>> {
    match slot.replace(value) {
        Some(_) => Err(Fault::other(word, "this line is given twice")),
        None => Ok(()),
    }
}

fn start(word: &[u8]) -> Result<Start, Fault<'_>> {
    if is(word, "frozen") {
        return Ok(Start::Frozen(DeadWord::Frozen));
    } else if is(word, "free") {
        return Ok(Start::Free(DeadWord::Frozen));
    }
    let cause = "start takes a count from 1 to 0xffffffff, 'frozen', 'free' or 'free raw=0'";
    let fault = Fault::other(word, cause);
    match count(word, 1) {
        Ok(count) => Ok(Start::Live(count)),
        Err(_) if word[0].is_ascii_alphabetic() => Err(fault.among(["frozen", "free"])),
        Err(Fault {
            cause: Cause::Range(..),
            ..
        }) => Err(fault),
        Err(other) => Err(other),
    }
}

fn raw(word: &[u8]) -> Result<DeadWord, Fault<'_>> {
    match number(word, "raw", 0, MAX_WORD) {
        Ok(raw) => Ok(DeadWord::Raw(raw as u32)),
        Err(_) if is(word, "brink") => Ok(DeadWord::Brink),
        Err(fault) if word[0].is_ascii_alphabetic() => Err(fault.among(["brink"])),
        Err(fault) => Err(fault),
    }
}

fn symbol(word: &[u8]) -> Result<Symbol, Fault<'_>> {
    let cause = "this must be a C identifier of at most 64 characters";
    Symbol::new(word).ok_or(Fault::other(word, cause))
}

/// Reads `NAME like FUNCTION`, which follows `helper`.
fn helper<'a>(
    first: &'a [u8],
    tokens: &mut Tokens<'a>,
) -> Result<(Symbol, &'static Function), Fault<'a>> {
    let name = tokens.operand(first)?;
    if !tokens.eat("like") {
        return Err(Fault::other(name, "'like FUNCTION' must follow"));
    }
    let like = tokens.operand(name)?;
    let called = Function::by_name(like).filter(|&(_, called)| called);
    let names = Function::all().map(|it| it.name);
    let unknown = || Fault::other(like, "a race cannot call this function").among(names);
    Ok((symbol(name)?, called.ok_or_else(unknown)?.0))
}

impl<'a> Scope<'_, 'a> {
    /// Returns the setting that a line gives, from its `first` word and the `rest`, or `None` if
    /// the line is a step.
    pub(super) fn setting_of(&self, first: &[u8], rest: &Tokens<'_>) -> Option<&'static str> {
        let setting = *SETTINGS.iter().find(|name| is(first, name))?;
        // Race files that are older than a setting may have an actor of that name. No step has an
        // `=` after its actor, so such a line is always a setting.
        if rest.peek() == Some(b"=") {
            return Some(setting);
        }
        let older_verbs = &Verb::NAMES[..=Verb::Resume as usize];
        let is_step = |next: &[u8]| next == b":" || older_verbs.iter().any(|verb| is(next, verb));
        let is_actor = |name: Name| self.race.actors().contains(&name);
        let known = Name::of_actor(first, b"").is_some_and(is_actor);
        let actor = match setting {
            "marked" | "linearizable" => known || rest.peek().is_some_and(is_step),
            "balanced" | "hardirq" | "softirq" | "flip" | "helper" => {
                known
                    || rest
                        .peek()
                        .is_some_and(|it| it == b":" || begins_a_step(it))
            }
            _ => false,
        };
        (!actor).then_some(setting)
    }

    pub(super) fn setting(
        &mut self,
        setting: &'static str,
        first: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<(), Fault<'a>> {
        let (race, words) = (&mut *self.race, self.vocabulary);
        match setting {
            "protocol" => {
                let index = choice(tokens.operand(first)?, setting, words.protocols)?;
                once(&mut race.protocol, first, index)
            }
            "bug" => {
                let index = choice(tokens.operand(first)?, setting, words.bugs)?;
                once(&mut race.bug, first, index)
            }
            "guard" => once(&mut race.guard, first, switch(tokens, setting)?),
            "readonly" => once(&mut race.readonly, first, switch(tokens, setting)?),
            "linearizable" => once(&mut race.linearizable, first, switch(tokens, setting)?),
            "start" => self.start(first, tokens),
            "holds" => self.holder(first, tokens),
            "balanced" => self.balanced(first, tokens),
            "hardirq" | "softirq" => self.interrupt(first, tokens),
            "helper" => once(&mut race.helper, first, helper(first, tokens)?),
            "flip" => {
                let (word, keys) = (tokens.operand(first)?, &mut race.flipped);
                let key = Some(symbol(word)?);
                let slot = keys.iter_mut().find(|it| **it == key || it.is_none());
                *slot.ok_or(Fault::other(word, "a race flips at most 4 keys"))? = key;
                Ok(())
            }
            _ => loop {
                self.race.marked |= 1 << self.written_mark(tokens.operand(first)?)?;
                tokens.eat(",");
                if tokens.at_end() {
                    return Ok(());
                }
            },
        }
    }

    fn balanced(&mut self, first: &'a [u8], tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        let mut actors = if tokens.at_end() { u16::MAX } else { 0 };
        while !tokens.at_end() {
            actors |= 1 << self.actor(tokens.operand(first)?, tokens, true)?;
            tokens.eat(",");
        }
        *self.race.balanced.get_or_insert(0) |= actors;
        Ok(())
    }

    fn interrupt(&mut self, first: &'a [u8], tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        let name = tokens.operand(first)?;
        let actor = self.actor(name, tokens, true)?;
        let context = if is(first, "softirq") {
            Context::Softirq
        } else if tokens.eat("on") {
            Context::Hardirq(Some(self.actor(tokens.operand(name)?, tokens, true)? as u8))
        } else {
            Context::Hardirq(None)
        };
        let contexts = &mut self.race.contexts;
        if core::mem::replace(&mut contexts[actor], context) != Context::Task {
            return Err(Fault::other(name, "this actor is an interrupt already"));
        }
        let is_hardirq = |actor: u8| matches!(contexts[usize::from(actor)], Context::Hardirq(_));
        let nests = |it: &Context| matches!(*it, Context::Hardirq(Some(on)) if is_hardirq(on));
        match contexts.iter().any(nests) {
            true => Err(Fault::other(name, "one hardirq cannot interrupt another")),
            false => Ok(()),
        }
    }

    fn start(&mut self, first: &'a [u8], tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        let mut start = start(tokens.operand(first)?)?;
        let mut block = self.race.block;
        while let Some(word) = tokens.next().filter(|&word| word != b";") {
            match &mut start {
                Start::Frozen(dead) | Start::Free(dead) if is(word, "raw") => {
                    *dead = raw(tokens.value(word)?)?;
                }
                _ if is(word, "raw") => {
                    return Err(Fault::other(
                        word,
                        "this option is only for a frozen or free page",
                    ));
                }
                _ if self.block_option(&mut block, word, tokens)? => {}
                _ => return Err(leftover(word, &["order", "noncompound", "type", "raw"])),
            }
        }
        if block.page_type == PageType::Slab && matches!(start, Start::Live(_)) {
            return Err(Fault::other(
                first,
                "a slab page is always frozen: write 'start frozen'",
            ));
        }
        self.race.block = block;
        once(&mut self.race.start, first, start)
    }

    fn holder(&mut self, first: &'a [u8], tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        let name = tokens.operand(first)?;
        // In `holds CPU 1` the number is the count.
        let numbered = tokens.clone().filter(|&word| word != b";").count() > 1;
        let actor = self.actor(name, tokens, numbered)?;
        let holds = &mut self.race.holds;
        if core::mem::replace(&mut holds[actor], count(tokens.operand(name)?, 1)?) != 0 {
            return Err(Fault::other(name, "this actor has a 'holds' line already"));
        }
        let total: u64 = holds.iter().map(|&n| u64::from(n)).sum();
        let cause = match self.race.start {
            None => "a 'start' line must come before this",
            Some(Start::Free(_)) => "nobody holds a free page",
            Some(Start::Frozen(_)) if total != holds[actor].into() => {
                "a frozen page has only one holder, the actor that froze it"
            }
            Some(Start::Live(count)) if total > count.into() => {
                "the holders have more references than 'start' gives"
            }
            Some(_) => return Ok(()),
        };
        Err(Fault::other(first, cause))
    }
}

impl Race {
    /// Formats the settings as they would be written in a race file, without the `protocol` line.
    #[allow(dead_code, reason = "only the explorer writes races")]
    pub(crate) fn settings<'a>(&'a self, vocabulary: &'a Vocabulary) -> impl Display + 'a {
        display(move |f| {
            if let Some(bug) = self.bug {
                writeln!(f, "bug {}", vocabulary.bugs[bug])?;
            }
            let switches = [
                ("guard", self.guard),
                ("readonly", self.readonly),
                ("linearizable", self.linearizable),
                ("balanced", self.balanced.map(|it| it == u16::MAX)),
            ];
            for (name, _) in switches.iter().filter(|(_, on)| *on == Some(true)) {
                writeln!(f, "{name}")?;
            }
            for key in self.flipped.iter().flatten() {
                writeln!(f, "flip = {key}")?;
            }
            if let Some((name, like)) = self.helper {
                writeln!(f, "helper = {name} like {}", like.name)?;
            }
            let dead = |name, word| {
                display(move |f| match word {
                    DeadWord::Frozen => write!(f, "{name}"),
                    DeadWord::Brink => write!(f, "{name} raw=brink"),
                    DeadWord::Raw(raw) => write!(f, "{name} raw={raw:#x}"),
                })
            };
            match self.start {
                Some(Start::Live(count @ ..=0xffff)) => write!(f, "start {count}")?,
                Some(Start::Live(count)) => write!(f, "start {count:#x}")?,
                Some(Start::Frozen(word)) => write!(f, "start {}", dead("frozen", word))?,
                Some(Start::Free(word)) => write!(f, "start {}", dead("free", word))?,
                None => return Ok(()),
            }
            writeln!(f, "{}", self.block)?;
            for (actor, holds) in self.actors().iter().zip(self.holds) {
                match holds {
                    0 => {}
                    1..=0xffff => writeln!(f, "holds {actor} {holds}")?,
                    _ => writeln!(f, "holds {actor} {holds:#x}")?,
                }
            }
            for (index, (actor, context)) in self.actors().iter().zip(self.contexts).enumerate() {
                // The `=` keeps the line a setting even if the actor is named like an operation.
                if self
                    .balanced
                    .is_some_and(|it| it != u16::MAX && it & 1 << index != 0)
                {
                    writeln!(f, "balanced = {actor}")?;
                }
                match context {
                    Context::Task => {}
                    Context::Softirq => writeln!(f, "softirq = {actor}")?,
                    Context::Hardirq(None) => writeln!(f, "hardirq = {actor}")?,
                    Context::Hardirq(Some(on)) => {
                        writeln!(f, "hardirq = {actor} on {}", self.actor(on.into()))?;
                    }
                }
            }
            for (index, mark) in self.objects.used().iter().enumerate() {
                if self.marked & (1 << index) != 0 {
                    // The `=` keeps the line a setting even if the mark is named like an operation.
                    writeln!(f, "marked = {mark}")?;
                }
            }
            Ok(())
        })
    }
}
