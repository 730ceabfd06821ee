// SPDX-License-Identifier: GPL-2.0

//! Parses a race. A step may be written in the race language, or as C that is quoted in a mail.

use super::{
    keywords::{begins_a_step, operation, operations, ASSERTION_MACROS},
    scope::{count, leftover, Scope},
    settings::SETTINGS,
    step::Comparison,
    tokens::Tokens,
    Batch, Condition, Function, Name, Race, Step, Value, Verb, MAX_ACTORS, MAX_STEPS,
};
use crate::text::{
    check_encoding, choice, is, nearest::distance, number, raw_lines, Cause, Fault, Vocabulary,
};

pub(super) struct Parser<'r, 'a> {
    scope: Scope<'r, 'a>,
    sink: &'r mut dyn FnMut(Step),
    steps: usize,
    paused: [bool; MAX_ACTORS],
}

/// Returns the count among a call's arguments. That is the second argument, or else a first one
/// that starts with a digit.
fn numeric_argument(mut arguments: Tokens<'_>) -> Result<Option<&[u8]>, Fault<'_>> {
    let only = arguments.peek().filter(|word| word[0].is_ascii_digit());
    if only.is_none() && !arguments.next_argument() {
        return Ok(None);
    }
    match (arguments.next(), arguments.next()) {
        (word, None | Some(b",")) => Ok(word),
        (word, Some(_)) => Err(Fault::other(
            word.unwrap_or(b""),
            "the count must be a single number, not an expression",
        )),
    }
}

impl<'r, 'a> Parser<'r, 'a> {
    pub(super) fn new(
        race: &'r mut Race,
        vocabulary: &'r Vocabulary,
        sink: &'r mut dyn FnMut(Step),
    ) -> Self {
        Self {
            scope: Scope::new(race, vocabulary),
            sink,
            steps: 0,
            paused: [false; MAX_ACTORS],
        }
    }

    pub(super) fn read(&mut self, text: &'a [u8]) -> Result<(), Fault<'a>> {
        check_encoding(text)?;
        let mut open_comment = None;
        for (line, text) in (1..).zip(raw_lines(text)) {
            self.scope.line = line;
            let mut tokens = Tokens::new(text, open_comment.is_some());
            self.read_line(&mut tokens)
                .map_err(|fault| Fault { line, ..fault })?;
            open_comment = open_comment.or(Some(line)).filter(|_| tokens.in_comment);
        }
        if let Some(line) = open_comment {
            let fault = Fault::new(b"/*", Cause::Unfinished("this comment is never closed"));
            return Err(Fault { line, ..fault });
        }
        self.scope.mistyped_mark().map_or(Ok(()), Err)
    }

    fn read_line(&mut self, tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        let Some(first) = tokens.next() else {
            return Ok(());
        };
        if self.scope.race.protocol.is_none() && !is(first, "protocol") {
            let cause = "the first line must be 'protocol NAME'";
            return Err(Fault::other(first, cause));
        }
        match self.scope.setting_of(first, tokens) {
            Some(_) if self.steps != 0 => {
                return Err(Fault::other(first, "this must come before the first step"));
            }
            Some(setting) => self.scope.setting(setting, first, tokens)?,
            None => self.step(first, tokens)?,
        }
        match tokens.find(|&word| word != b";") {
            Some(extra) => Err(leftover(extra, &[])),
            None => Ok(()),
        }
    }

    /// Returns an error for a line whose `first` word is a mistyped setting, or an operation that
    /// lacks its actor.
    fn misplaced_word(&self, first: &'a [u8], rest: &Tokens<'a>) -> Option<Fault<'a>> {
        let next = rest.peek();
        let known =
            Name::of_actor(first, b"").is_some_and(|it| self.scope.race.actors().contains(&it));
        if known || next.is_some_and(|next| next == b":" || begins_a_step(next)) {
            return None;
        }
        let close =
            |setting: &&str| distance(first, setting.as_bytes()) <= setting.len().div_ceil(4);
        if begins_a_step(first) {
            Some(Fault::other(first, "an actor's name must come before this"))
        } else {
            let mistyped = SETTINGS.iter().any(close);
            mistyped.then(|| Fault::unknown(first, "setting", SETTINGS))
        }
    }

    fn step(&mut self, name: &'a [u8], tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        if let Some(fault) = self.misplaced_word(name, tokens) {
            return Err(fault);
        }
        if self.scope.race.start.is_none() {
            return Err(Fault::other(name, "a 'start' line must come before this"));
        }
        let mut step = Step::new(self.scope.actor(name, tokens, true)?, Verb::Return, 0);
        let missing = Fault::other(name, "an operation must follow the actor's name");
        let mut word = tokens.next().ok_or(missing)?;
        if self.paused[step.actor] && !is(word, "resume") {
            return Err(Fault::other(name, "this actor is paused: resume it first"));
        }
        while is(word, "if") {
            self.add_condition(&mut step, word, tokens)?;
            let missing = Fault::other(word, "an operation must follow the condition");
            word = tokens.next().ok_or(missing)?;
        }
        if is(word, "assert") || ASSERTION_MACROS.iter().any(|name| is(word, name)) {
            step.verb = Verb::Assert;
            self.add_condition(&mut step, word, tokens)?;
            self.options(&mut step, tokens)?;
        } else {
            let kept = Self::assigned(&mut word, tokens)?;
            self.operation(&mut step, word, tokens)?;
            self.options(&mut step, tokens)?;
            if let Some(name) = kept {
                self.keep(&mut step, name, word)?;
            }
            Self::check_batch(&mut step, word)?;
        }

        let conditional = step.condition(0).is_some();
        if conditional && step.verb == Verb::Resume {
            return Err(Fault::other(word, "'resume' cannot have a condition"));
        }
        if step.pause != 0 && !conditional && !step.verb.calls() && step.verb != Verb::Resume {
            let cause = "this operation does not access _refcount, so it cannot pause";
            return Err(Fault::other(word, cause));
        }
        self.paused[step.actor] = step.pause != 0;
        self.emit(step)
    }

    /// Consumes `NAME =` or `int NAME =` if `word` begins an assignment, and returns the name.
    ///
    /// In that case `word` is advanced to the operation.
    fn assigned(
        word: &mut &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<Option<&'a [u8]>, Fault<'a>> {
        let mut rest = tokens.clone();
        let name = match is(word, "int") {
            true => rest.next().unwrap_or(word),
            false => word,
        };
        if !rest.eat("=") {
            return Ok(None);
        }
        if begins_a_step(name) {
            // `freeze = 2` is not an assignment: an operand may have an `=` before it.
            return match operation(name) {
                Some((verb, _)) if verb.takes_count() || verb.takes_name() => Ok(None),
                _ => Err(Fault::other(
                    name,
                    "this keyword cannot be a variable's name",
                )),
            };
        }
        *word = rest.operand(name)?;
        *tokens = rest;
        Ok(Some(name))
    }

    /// Makes `step`, whose operation is `word`, keep its result under `name`.
    fn keep(&mut self, step: &mut Step, name: &'a [u8], word: &'a [u8]) -> Result<(), Fault<'a>> {
        let tells = step.verb == Verb::Count || (step.verb.attempts() && !step.verb.frees());
        if !tells {
            let returning = Function::first(step.verb, step.n, |it| it.returns);
            step.via = step.via.or(returning);
            if !step.via.is_some_and(|it| it.returns && it.takes(step.n)) {
                return Err(Fault::other(
                    word,
                    "this operation returns no value to assign",
                ));
            }
        }
        step.keeps = Some(self.scope.race.kept.add(step.actor, name)?);
        Ok(())
    }

    /// Chooses a function that takes the batch of `step`, and checks that the batch fits it.
    ///
    /// `word` is the step's operation, which an error quotes.
    fn check_batch(step: &mut Step, word: &'a [u8]) -> Result<(), Fault<'a>> {
        let batch = step.batch;
        if batch == Batch::default() {
            return Ok(());
        }
        let batched = Function::first(step.verb, step.n, |it| it.entries > 1);
        step.via = step.via.or(batched);
        let function = step.via.filter(|it| it.takes(step.n));
        let cause = match function.map_or(1, |it| it.entries) {
            1 => "this operation does not take a batch",
            _ if batch.at >= batch.size => "'at' counts from 0, and must be less than 'batch'",
            most if batch.size > most => "a folio_batch has at most 31 entries",
            Batch::MAX_SIZE if batch.holes => "only a folio_batch can have holes",
            _ => return Ok(()),
        };
        Err(Fault::other(word, cause))
    }

    fn emit(&mut self, mut step: Step) -> Result<(), Fault<'a>> {
        if self.steps == MAX_STEPS {
            return Err(Fault::other(b"", "a race has at most 1024 steps"));
        }
        let usual = Function::usual(step.verb, step.n).map(|usual| usual.name);
        step.via = step
            .via
            .filter(|via| via.takes(step.n) && Some(via.name) != usual);
        step.line = self.scope.line;
        if let (Some((_, like)), Some(own)) = (self.scope.race.helper, step.function()) {
            let alike = (like.verb, like.returns) == (step.verb, own.returns);
            step.helper = alike && like.takes(step.n) && step.batch == Batch::default();
        }
        self.steps += 1;
        (self.sink)(step);
        Ok(())
    }

    /// Reads the condition after `keyword`, which is `if`, `assert` or one of [`ASSERTION_MACROS`].
    fn add_condition(
        &mut self,
        step: &mut Step,
        keyword: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<(), Fault<'a>> {
        let condition = match tokens.brackets()? {
            Some(mut inside) => {
                let condition = self.condition(step, keyword, &mut inside)?;
                if let Some(extra) = inside.next().filter(|&word| word != b",") {
                    return Err(Fault::other(
                        extra,
                        "only one condition is allowed here: write another 'if' for the next",
                    ));
                }
                condition
            }
            None => self.condition(step, keyword, tokens)?,
        };
        let is_macro = !is(keyword, "if") && !is(keyword, "assert");
        let slot = step.conditions.iter_mut().find(|slot| slot.is_none());
        *slot.ok_or(Fault::other(keyword, "a line has at most 4 conditions"))? =
            Some(if is_macro {
                condition.negated()
            } else {
                condition
            });
        Ok(())
    }

    fn condition(
        &mut self,
        step: &Step,
        keyword: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<Condition, Fault<'a>> {
        let negated = tokens.eat("!");
        let condition = match self.scope.kept_value(step.actor, tokens)? {
            Some(kept) => self.kept_comparison(step.actor, kept, tokens)?,
            None => self.shared_condition(step, keyword, tokens)?,
        };
        Ok(if negated {
            condition.negated()
        } else {
            condition
        })
    }

    /// Reads a condition that does not begin with a kept count.
    fn shared_condition(
        &mut self,
        step: &Step,
        keyword: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<Condition, Fault<'a>> {
        let word = tokens.next().filter(|&word| word != b";");
        let word = word.ok_or(Fault::other(keyword, "a condition must follow"))?;
        Ok(match operation(word) {
            _ if is(word, "ok") => Condition::Ok(true),
            Some((Verb::Count, _)) => {
                tokens.brackets()?;
                match Self::sign(tokens)? {
                    Some((comparison, sign)) => {
                        Condition::Count(comparison, self.scope.value(step.actor, sign, tokens)?)
                    }
                    // As in C, with nothing after it this asks whether the count is not zero.
                    None => Condition::Count(Comparison::UNEQUAL, Value::number(0)),
                }
            }
            // As in C, `if (!folio_try_get(folio))` makes the call and then tests it.
            Some((verb, _)) if verb.attempts() && tokens.peek() == Some(b"(") => {
                if step.condition(0).is_some() {
                    return Err(Fault::other(
                        word,
                        "only a line's first condition may be a call",
                    ));
                }
                let mut call = Step::new(step.actor, verb, 0);
                self.operation(&mut call, word, tokens)?;
                self.emit(call)?;
                Condition::Ok(true)
            }
            _ if tokens
                .peek()
                .is_some_and(|next| b"=!<>(".contains(&next[0])) =>
            {
                let names =
                    Function::all().filter(|it| it.verb.attempts() || it.verb == Verb::Count);
                let cause = "a condition must be 'ok', a mark, 'count == N' or a variable";
                let fault = Fault::other(word, cause);
                return Err(fault.among(names.map(|it| it.name).chain(["count"])));
            }
            _ => Condition::Mark(self.scope.tested_mark(word)?, true),
        })
    }

    /// Consumes a comparison operator if one comes next.
    fn sign(tokens: &mut Tokens<'a>) -> Result<Option<(Comparison, &'a [u8])>, Fault<'a>> {
        let Some(sign) = tokens.peek().filter(|next| b"=!<>".contains(&next[0])) else {
            return Ok(None);
        };
        tokens.next();
        let index = choice(sign, "comparison", Comparison::SIGNS).map_err(|it| it.among(["=="]))?;
        Ok(Some((Comparison::of_sign(index), sign)))
    }

    /// Reads what follows a `kept` count in a condition.
    fn kept_comparison(
        &self,
        actor: usize,
        kept: Value,
        tokens: &mut Tokens<'a>,
    ) -> Result<Condition, Fault<'a>> {
        let Some((comparison, sign)) = Self::sign(tokens)? else {
            return Ok(Condition::Kept(kept, Comparison::UNEQUAL, Value::number(0)));
        };
        if let Some((Verb::Count, _)) = tokens.peek().and_then(operation) {
            tokens.next();
            tokens.brackets()?;
            return Ok(Condition::Count(comparison.mirrored(), kept));
        }
        let right = self.scope.value(actor, sign, tokens)?;
        Ok(Condition::Kept(kept, comparison, right))
    }

    /// Consumes the operand of a call if it is a kept count. The operand is the call's second
    /// argument, or its only one.
    fn kept_operand(
        &self,
        actor: usize,
        arguments: Option<Tokens<'a>>,
        tokens: &mut Tokens<'a>,
    ) -> Result<Option<Value>, Fault<'a>> {
        let Some(mut arguments) = arguments else {
            return self.scope.kept_value(actor, tokens);
        };
        let mut second = arguments.clone();
        if second.next_argument() {
            arguments = second;
        }
        let value = self.scope.kept_value(actor, &mut arguments)?;
        Ok(value.filter(|_| matches!(arguments.next(), None | Some(b","))))
    }

    /// Reads the operation that `word` names, with its operand.
    fn operation(
        &mut self,
        step: &mut Step,
        word: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<(), Fault<'a>> {
        let (verb, by_name) = operation(word)
            .ok_or_else(|| Fault::unknown(word, "operation", Verb::NAMES).among(operations()))?;
        step.verb = verb;
        step.via = by_name.and_then(|(function, called)| called.then_some(function));
        let arguments = tokens.brackets()?;
        if verb.takes_name() {
            let mut inside = arguments;
            let tokens = inside.as_mut().unwrap_or(tokens);
            tokens.eat("&");
            let name = tokens.operand(word)?;
            step.n = match verb {
                Verb::Mark | Verb::Clear => self.scope.written_mark(name)?,
                _ => self.scope.object(name)?,
            } as u32;
        } else if verb.takes_count() {
            step.kept_n = self.kept_operand(step.actor, arguments.clone(), tokens)?;
            if step.kept_n.is_some() {
                // Any number above 1 rules out the functions that are for one reference only.
                step.n = 2;
                return Ok(());
            }
            let numeric =
                |next: &&[u8]| !next[0].is_ascii_alphabetic() && !b";)".contains(&next[0]);
            let given = match arguments.map(numeric_argument).transpose()?.flatten() {
                None if tokens.peek().filter(numeric).is_some() => Some(tokens.operand(word)?),
                given => given,
            };
            step.n = match given {
                Some(n) => count(n, (verb != Verb::Set).into())?,
                None if verb.needs_count() && by_name.is_none_or(|(it, _)| it.counted) => {
                    return Err(Fault::other(word, "a count must follow"));
                }
                None => 1,
            };
        } else if matches!(verb, Verb::FreePages | Verb::GetChecked) {
            // These take no count. The argument of `__free_pages()` is the order, which the checker
            // already knows.
            step.n = 1;
        } else if let (Verb::Alloc, Some(mut arguments)) = (verb, arguments) {
            if arguments.eat("order") {
                step.block.order = self.scope.order(arguments.operand(word)?)?;
            } else if let Some(order) = numeric_argument(arguments)? {
                step.block.order = self.scope.order(order)?;
            }
        }
        Ok(())
    }

    fn options(&mut self, step: &mut Step, tokens: &mut Tokens<'a>) -> Result<(), Fault<'a>> {
        while let Some(word) = tokens.find(|&word| word != b";") {
            if is(word, "pause") && step.pause == 0 {
                step.pause = match tokens.peek() {
                    Some(b"=") => number(tokens.value(word)?, "pause", 1, 1000)? as u32,
                    _ => 1,
                };
            } else if is(word, "via") && step.verb.calls() {
                let name = tokens.value(word)?;
                tokens.brackets()?;
                step.via = Some(Self::via(step, name)?);
            } else if step.verb.calls() && Self::batch_option(&mut step.batch, word, tokens)? {
                continue;
            } else if step.verb != Verb::Alloc {
                return Err(leftover(word, &["pause", "via", "batch"]));
            } else if !self.scope.block_option(&mut step.block, word, tokens)? {
                return Err(leftover(word, &["order", "noncompound", "type", "pause"]));
            }
        }
        Ok(())
    }

    /// Consumes the option `word` and its value if they describe a batch. Returns whether they do.
    fn batch_option(
        batch: &mut Batch,
        word: &'a [u8],
        tokens: &mut Tokens<'a>,
    ) -> Result<bool, Fault<'a>> {
        let most = u64::from(Batch::MAX_SIZE);
        if is(word, "batch") {
            batch.size = number(tokens.value(word)?, "batch", 1, most)? as u8;
        } else if is(word, "at") {
            batch.at = number(tokens.value(word)?, "at", 0, most - 1)? as u8;
        } else if is(word, "holes") {
            batch.holes = true;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn via(step: &Step, name: &'a [u8]) -> Result<&'static Function, Fault<'a>> {
        let fitting = Function::all().filter(|it| it.serves(step.verb) && it.takes(step.n));
        fitting.clone().find(|it| is(name, it.name)).ok_or_else(|| {
            let cause = "this is not a function that does this operation with this count";
            Fault::other(name, cause).among(fitting.map(|it| it.name))
        })
    }
}
