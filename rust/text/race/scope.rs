// SPDX-License-Identifier: GPL-2.0

//! Reads the names and values that occur both in a race's settings and in its steps.

use super::{names::MAX_NAMES, tokens::Tokens, Block, Name, PageType, Race, Value};
use crate::text::{choice, is, nearest::distance, number, Cause, Fault, Vocabulary};

pub(super) const MAX_WORD: u64 = u32::MAX as u64;

/// Where a mark first occurs in a race, and how the race uses it.
#[derive(Clone, Copy, Default)]
struct Mention<'a> {
    word: &'a [u8],
    line: usize,
    tested: bool,
    written: bool,
}

/// The race as far as it has been read, in which names are declared and looked up.
pub(super) struct Scope<'r, 'a> {
    pub(super) race: &'r mut Race,
    pub(super) vocabulary: &'r Vocabulary,
    /// The number of the line that is being read.
    pub(super) line: usize,
    mentions: [Mention<'a>; MAX_NAMES],
}

pub(super) fn count(word: &[u8], least: u64) -> Result<u32, Fault<'_>> {
    Ok(number(word, "a count", least, MAX_WORD)? as u32)
}

/// Returns the error for an unexpected `word`, at a place where only `options` may follow.
pub(super) fn leftover<'a>(word: &'a [u8], options: &'static [&'static str]) -> Fault<'a> {
    let fault = Fault::other(word, "nothing more fits on this line");
    match word[0].is_ascii_alphabetic() {
        true => fault.among(options.iter().copied()),
        false => fault,
    }
}

/// Splits a word before its first `+` or `-`.
fn split_at_sign(word: &[u8]) -> (&[u8], &[u8]) {
    let sign = word.iter().position(|byte| b"+-".contains(byte));
    word.split_at(sign.unwrap_or(word.len()))
}

impl<'r, 'a> Scope<'r, 'a> {
    pub(super) fn new(race: &'r mut Race, vocabulary: &'r Vocabulary) -> Self {
        Self {
            race,
            vocabulary,
            line: 0,
            mentions: [Mention::default(); MAX_NAMES],
        }
    }

    /// Returns an error for a mark that is tested but never set, if its name looks like a typo.
    ///
    /// Otherwise a condition on that mark would silently never hold.
    pub(super) fn mistyped_mark(&self) -> Option<Fault<'a>> {
        let written = self.mentions.iter().filter(|it| it.written);
        let valid = written.map(|it| it.word).chain([&b"count"[..]]);
        let numbered = |word: &[u8]| word.last().is_some_and(u8::is_ascii_digit);
        let mut suspects = self.mentions.iter().filter(|it| it.tested && !it.written);
        suspects.find_map(|&Mention { word, line, .. }| {
            let like =
                |other: &&[u8]| word.len() > 3 && !numbered(word) && distance(word, other) == 1;
            Some(Fault {
                line,
                nearest: Some(valid.clone().find(like)?),
                ..Fault::new(word, Cause::Unfinished("no line sets or clears this mark"))
            })
        })
    }

    /// Reads an actor's name that begins with `word`, and returns the actor's index.
    ///
    /// If `numbered` is true, a number that follows may be part of the name, as in `CPU 0`.
    pub(super) fn actor(
        &mut self,
        word: &'a [u8],
        tokens: &mut Tokens<'a>,
        numbered: bool,
    ) -> Result<usize, Fault<'a>> {
        let counted = ["cpu", "thread", "task"].iter().any(|name| is(word, name));
        let digits = tokens
            .peek()
            .filter(|next| next.iter().all(u8::is_ascii_digit));
        let number = digits
            .filter(|_| counted && numbered)
            .and_then(|_| tokens.next());
        tokens.eat(":");
        let cause = "an actor's name is a letter, then up to 15 letters, digits or '_'";
        let name = Name::of_actor(word, number.unwrap_or(b"")).ok_or(Fault::other(word, cause))?;
        let index = self.race.actors.index(name);
        index.ok_or(Fault::other(word, "a race has at most 16 actors"))
    }

    pub(super) fn object(&mut self, word: &'a [u8]) -> Result<usize, Fault<'a>> {
        let cause = "a mark's or lock's name is a letter, then up to 31 letters, digits or '_'";
        let name = Name::of_object(word).ok_or(Fault::other(word, cause))?;
        let index = self.race.objects.index(name);
        index.ok_or(Fault::other(word, "a race has at most 16 marks and locks"))
    }

    fn mention(&mut self, word: &'a [u8]) -> Result<(usize, &mut Mention<'a>), Fault<'a>> {
        let index = self.object(word)?;
        let mention = &mut self.mentions[index];
        if mention.line == 0 {
            (mention.word, mention.line) = (word, self.line);
        }
        Ok((index, mention))
    }

    /// Returns the index of the mark `word`, and records that a condition tests it.
    pub(super) fn tested_mark(&mut self, word: &'a [u8]) -> Result<usize, Fault<'a>> {
        let (index, mention) = self.mention(word)?;
        mention.tested = true;
        Ok(index)
    }

    /// Returns the index of the mark `word`, and records that a line sets or clears it.
    pub(super) fn written_mark(&mut self, word: &'a [u8]) -> Result<usize, Fault<'a>> {
        if is(word, "ok") || is(word, "count") {
            return Err(Fault::other(
                word,
                "this is a built-in condition, so it cannot be a mark's name",
            ));
        }
        let (index, mention) = self.mention(word)?;
        mention.written = true;
        Ok(index)
    }

    /// Consumes the option `word` and its value if they describe a block. Returns whether they do.
    pub(super) fn block_option(
        &self,
        block: &mut Block,
        word: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<bool, Fault<'a>> {
        if is(word, "order") {
            block.order = self.order(tokens.value(word)?)?;
            return Ok(true);
        }
        if is(word, "type") {
            block.page_type = PageType::ALL[choice(tokens.value(word)?, "type", PageType::NAMES)?];
            return Ok(true);
        }
        let noncompound = is(word, "noncompound") || is(word, "non_compound");
        block.noncompound |= noncompound;
        Ok(noncompound)
    }

    pub(super) fn order(&self, word: &'a [u8]) -> Result<u32, Fault<'a>> {
        Ok(number(word, "order", 0, self.vocabulary.max_order.into())? as u32)
    }

    /// Consumes `NAME`, `NAME + N` or `NAME - N`, if that comes next and `actor` has such a
    /// variable.
    pub(super) fn kept_value(
        &self,
        actor: usize,
        tokens: &mut Tokens<'a>,
    ) -> Result<Option<Value>, Fault<'a>> {
        let (name, mut rest) = split_at_sign(tokens.peek().unwrap_or_default());
        let Some(index) = self.race.kept.find(actor, name) else {
            return Ok(None);
        };
        tokens.next();
        if rest.is_empty() && tokens.peek().is_some_and(|next| b"+-".contains(&next[0])) {
            rest = tokens.next().unwrap_or_default();
        }
        let plus = match rest {
            [] => 0,
            [_] => count(tokens.operand(rest)?, 0)?,
            [_, digits @ ..] => count(digits, 0)?,
        };
        let plus = match rest.first() {
            Some(b'-') => plus.wrapping_neg(),
            _ => plus,
        };
        Ok(Some(Value::kept(index, plus)))
    }

    /// Reads the number or the kept count that follows the word `after`.
    pub(super) fn value(
        &self,
        actor: usize,
        after: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<Value, Fault<'a>> {
        match self.kept_value(actor, tokens)? {
            Some(value) => Ok(value),
            None => Ok(Value::number(count(tokens.operand(after)?, 0)?)),
        }
    }
}
