// SPDX-License-Identifier: GPL-2.0

//! What a patch has brought about: the faults that the baseline does not have.

use super::{
    finding::{Finding, Kind},
    key, Analysis, Analyzer, Key,
};
use crate::library::Body;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    rc::Rc,
};

/// How many levels of callers are followed while the effect on a reference keeps changing.
const MOST_LEVELS: usize = 4;

#[derive(Deserialize)]
pub(crate) struct Request {
    /// The baseline's, and the patched tree's.
    units: [Vec<PathBuf>; 2],
    /// Each changed function, with what it was in the baseline.
    changed: Vec<(Key, Option<Key>)>,
}

/// The host command's answer to a question for the callers of a function.
#[derive(Deserialize)]
struct Callers {
    units: Vec<[PathBuf; 2]>,
    is_complete: bool,
}

#[derive(Default, Serialize)]
pub(crate) struct Response {
    pub(super) findings: Vec<Finding>,
    /// The changed functions that cannot count as analyzed, each with the reason.
    unfinished: Vec<(Key, String)>,
    /// How many of the changed functions take or drop a reference.
    handling_references: usize,
}

/// A function in both trees.
#[derive(Clone)]
pub(super) struct Pair {
    pub(super) old: Option<Body>,
    pub(super) new: Body,
    /// The changed function for whose sake this one is read.
    pub(super) cause: Key,
}

struct Judged {
    old: Option<Rc<Analysis>>,
    new: Rc<Analysis>,
    pair: Pair,
}

/// The two trees, as far as they have been read.
pub(super) trait Trees {
    fn analyze(&mut self, side: usize, bodies: &[Body]) -> Result<Vec<Rc<Analysis>>, String>;
    /// The functions that call it, and whether those are all.
    fn callers(&mut self, callee: &Pair) -> Result<(Vec<Pair>, bool), String>;
}

/// Whether the baseline treats the input as this path does, when it returns the same.
fn is_customary(finding: &Finding, old: &Analysis) -> bool {
    finding.contrast.as_ref().is_some_and(|ours| {
        let mut alike = old
            .balances
            .iter()
            .filter(|it| it.input == ours.input && it.result.overlaps(&ours.result))
            .peekable();
        match alike.peek() {
            Some(_) => alike.any(|it| it.balance == ours.balance),
            None => {
                ours.balance < 0
                    || old
                        .balances
                        .iter()
                        .all(|it| it.input != ours.input || it.balance == ours.balance)
            }
        }
    })
}

/// Each finding of the baseline excuses one like it, wherever the code has moved.
fn brought_about(judged: &[Judged], gone: &[Rc<Analysis>]) -> Vec<Finding> {
    let olds = judged.iter().enumerate().flat_map(|(at, it)| {
        it.old
            .iter()
            .flat_map(|it| &it.findings)
            .map(move |it| (Some(at), it))
    });
    let mut olds: Vec<_> = olds
        .chain(gone.iter().flat_map(|it| &it.findings).map(|it| (None, it)))
        .collect();
    let mut news: Vec<_> = judged
        .iter()
        .enumerate()
        .flat_map(|(at, it)| it.new.findings.iter().map(move |it| (at, it)))
        .collect();
    let is_akin = |a: &Finding, b: &Finding| {
        let results = a.contrast.as_ref().zip(b.contrast.as_ref());
        a.kind == b.kind && results.is_none_or(|(a, b)| a.fails() == b.fails())
    };
    let is_like = |a: &Finding, b: &Finding| is_akin(a, b) && a.origin == b.origin;
    // Where the baseline never puts a reference, or already has this doubt about a use or a put,
    // the analysis has probably misread the code, and one more such path says nothing.
    news.retain(|&(at, new)| {
        let misread = |old: &Finding| match new.kind {
            Kind::Leak => !old.is_put_elsewhere && old.contrast.is_none(),
            Kind::ExtraPut => !new.sure && new.contrast.is_some(),
            _ => !new.sure,
        };
        // A function that has always put more than it took has a reference that we cannot see.
        let has_another = |old: &Finding| {
            (old.kind, new.kind) == (Kind::ExtraPut, Kind::UseAfterPut) && old.origin == new.origin
        };
        !olds.iter().any(|&(home, old)| {
            home == Some(at) && (has_another(old) || is_like(old, new) && misread(old))
        })
    });
    for strictness in 0..4 {
        news.retain(|&(at, new)| {
            let excuses = |&(home, old): &(Option<usize>, &Finding)| match strictness {
                0 => home == Some(at) && is_like(old, new) && old.context == new.context,
                1 => home == Some(at) && is_like(old, new),
                2 => is_like(old, new),
                _ => home == Some(at) && is_akin(old, new),
            };
            let is_still_there = |&(home, old): &(Option<usize>, &Finding)| {
                strictness >= 2
                    && home.is_some_and(|it| {
                        judged[it]
                            .new
                            .findings
                            .iter()
                            .any(|it| is_like(old, it) && !it.sure)
                    })
            };
            olds.iter()
                .position(|it| excuses(it) && !is_still_there(it))
                .map(|it| olds.remove(it))
                .is_none()
        });
    }
    news.retain(|&(at, new)| match &judged[at].old {
        Some(old) => {
            let was_unclear = new.kind == Kind::Leak
                && old
                    .findings
                    .iter()
                    .any(|it| it.kind == Kind::Leak && it.contrast.is_some());
            old.is_complete
                && (was_unclear || !is_customary(new, old) || (new.sure && new.kind != Kind::Leak))
        }
        None => new.sure,
    });
    // A guess counts only where the baseline came by the folio in the same way, and gave no doubt.
    news.retain(|&(at, new)| {
        let Pair { old, new: body, .. } = &judged[at].pair;
        let source = new
            .start
            .filter(|_| new.contrast.is_none() || new.kind == Kind::LeftFrozen)
            .and_then(|it| body.function.insts[it as usize].callee());
        let is_new_source = source
            .zip(old.as_ref())
            .is_some_and(|(name, old)| !old.function.callees().any(|it| it == name));
        new.sure || !is_new_source || !matches!(new.kind, Kind::Leak | Kind::LeftFrozen)
    });
    // What a callback has always done is what its callers expect, and they cannot be read.
    for (at, it) in judged
        .iter()
        .enumerate()
        .filter(|it| !news.iter().any(|new| new.0 == it.0))
        .collect::<Vec<_>>()
    {
        let was_put = |kept: &&Finding| {
            kept.contrast
                .as_ref()
                .zip(it.old.as_ref())
                .is_some_and(|(ours, old)| {
                    let mut balances = old
                        .balances
                        .iter()
                        .filter(|it| it.input == ours.input)
                        .peekable();
                    balances.peek().is_some() && balances.all(|it| it.balance == -1)
                })
        };
        let is_retyped = it
            .pair
            .old
            .as_ref()
            .is_some_and(|old| old.function.prototype != it.pair.new.function.prototype);
        news.extend(
            it.new
                .kept
                .iter()
                .find(was_put)
                .filter(|_| !is_retyped)
                .map(|it| (at, it)),
        );
    }
    // A caller only suffers from a fault that its callee has.
    let is_own = |at: usize| key(&judged[at].pair.new) == judged[at].pair.cause;
    let at_fault: BTreeSet<_> = news
        .iter()
        .filter(|it| is_own(it.0))
        .map(|it| &judged[it.0].pair.cause)
        .collect();
    news.retain(|it| is_own(it.0) || !at_fault.contains(&judged[it.0].pair.cause));
    news.into_iter().map(|it| it.1.clone()).collect()
}

/// `gone` are the baseline's functions that the patch has removed.
pub(super) fn judge(
    trees: &mut impl Trees,
    changed: Vec<Pair>,
    gone: &[Body],
) -> Result<Response, String> {
    let (mut unfinished, gone) = (BTreeMap::new(), trees.analyze(0, gone)?);
    let mut seen: BTreeSet<_> = changed.iter().map(|it| key(&it.new)).collect();
    let (mut level, mut judged) = (changed, Vec::new());
    for depth in 0..=MOST_LEVELS {
        let news = trees.analyze(
            1,
            &level.iter().map(|it| it.new.clone()).collect::<Vec<_>>(),
        )?;
        let mut olds = trees
            .analyze(
                0,
                &level
                    .iter()
                    .filter_map(|it| it.old.clone())
                    .collect::<Vec<_>>(),
            )?
            .into_iter();
        let mut next = Vec::new();
        for (pair, new) in level.into_iter().zip(news) {
            let old = pair.old.as_ref().and_then(|_| olds.next());
            let name = &pair.new.function.name;
            let mut doubt = |why: String| _ = unfinished.entry(pair.cause.clone()).or_insert(why);
            if !new.is_complete || old.as_ref().is_some_and(|it| !it.is_complete) {
                doubt(super::cut_short(name));
            }
            let effect = |it: &Analysis| it.summary.as_ref().map(|it| it.effect());
            let moves = |it: &Analysis| it.summary.as_ref().is_some_and(|it| it.moves_references());
            if old.as_ref().is_some_and(|old| {
                effect(old) != effect(&new)
                    && (moves(old) || moves(&new) || effect(old).is_some() && new.relies())
            }) {
                let (callers, is_complete) = trees.callers(&pair)?;
                if !is_complete || (depth == MOST_LEVELS && !callers.is_empty()) {
                    doubt(format!("what {name}() does to a reference has changed, and it has too many callers to read"));
                } else if pair.new.function.is_callback
                    && old
                        .as_ref()
                        .is_some_and(|it| it.takes_or_gives() != new.takes_or_gives())
                {
                    doubt(format!("what {name}() does to a reference has changed, and it is called through a pointer"));
                }
                next.extend(callers.into_iter().filter(|it| seen.insert(key(&it.new))));
            }
            judged.push(Judged { old, new, pair });
        }
        level = next;
        // Its callers would only suffer from a fault that a function has itself.
        if depth == 0 && judged.len() == 1 && !brought_about(&judged, &gone).is_empty() {
            break;
        }
    }
    let findings = brought_about(&judged, &gone);
    Ok(Response {
        findings,
        unfinished: unfinished.into_iter().collect(),
        ..Response::default()
    })
}

impl Analysis {
    /// What it may do to the references that its caller passes directly, and gets back.
    fn takes_or_gives(&self) -> BTreeSet<(Option<usize>, i8)> {
        let symbols = self
            .summary
            .iter()
            .flat_map(|it| &it.outcomes)
            .flat_map(|it| &it.symbols);
        let direct = symbols.filter(|it| it.input.is_none_or(|it| it.offset.is_none()));
        let changes = direct.filter_map(|it| {
            Some((
                it.input.map(|it| it.param),
                it.folio
                    .filter(|it| it.held != 0 && !it.is_out_of_sight())?
                    .held,
            ))
        });
        changes.collect()
    }

    fn relies(&self) -> bool {
        self.summary
            .as_ref()
            .is_some_and(|it| it.outcomes.iter().any(|it| it.locks.relied.is_some()))
    }
}

impl Analyzer {
    pub(super) fn find(&self, wanted: &Key) -> Option<Body> {
        self.library
            .bodies()
            .find(|it| (&it.function.file, &it.function.name) == (&wanted.0, &wanted.1))
    }

    /// The functions in the library that call `callee`, each once.
    pub(super) fn callers_of(&self, callee: &Body) -> Vec<Body> {
        let (name, mut callers) = (&callee.function.symbol, BTreeMap::new());
        for body in self
            .library
            .bodies()
            .filter(|it| it.function.callees().any(|it| it == name))
        {
            if self
                .library
                .resolve(body.unit, name)
                .is_some_and(|it| key(&it) == key(callee))
            {
                callers.entry(key(&body)).or_insert(body);
            }
        }
        callers.into_values().collect()
    }
}

impl Trees for [Analyzer; 2] {
    fn analyze(&mut self, side: usize, bodies: &[Body]) -> Result<Vec<Rc<Analysis>>, String> {
        // Both trees have to be read equally deep, or they would differ for that reason alone.
        let analyses = self[side].settle(bodies)?;
        let sought = self[side].sought.clone();
        self[1 - side].fetch(sought)?;
        Ok(analyses)
    }

    fn callers(&mut self, callee: &Pair) -> Result<(Vec<Pair>, bool), String> {
        let (function, mut is_complete) = (&callee.new.function, true);
        if !function.is_static || !function.file.ends_with(".c") {
            let found: Callers = crate::ask(json!({ "callers": [function.file, function.name] }))?;
            is_complete = found.is_complete;
            for paths in &found.units {
                self.iter_mut()
                    .zip(paths)
                    .try_for_each(|(tree, path)| tree.library.load(path).map(drop))?;
            }
        }
        let pair = |new: Body| Pair {
            old: self[0].find(&key(&new)),
            new,
            cause: callee.cause.clone(),
        };
        Ok((
            self[1]
                .callers_of(&callee.new)
                .into_iter()
                .map(pair)
                .collect(),
            is_complete,
        ))
    }
}

pub(crate) fn patch(request: &Request) -> Result<Response, String> {
    let mut trees = [0, 1].map(|side| Analyzer {
        side,
        ..Analyzer::default()
    });
    for (tree, paths) in trees.iter_mut().zip(&request.units) {
        paths
            .iter()
            .try_for_each(|it| tree.library.load(it).map(drop))?;
        // Other files are read as the baseline has them, with its copies of inline functions.
        tree.library
            .bodies()
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
            .for_each(|it| tree.library.prefer(it));
    }
    let pairs = request.changed.iter().filter_map(|(new, old)| {
        Some(Pair {
            old: old.as_ref().and_then(|it| trees[0].find(it)),
            new: trees[1].find(new)?,
            cause: new.clone(),
        })
    });
    let pairs: Vec<_> = pairs.collect();
    let staying: BTreeSet<_> = trees[1]
        .library
        .bodies()
        .map(|it| key(&it))
        .chain(request.changed.iter().filter_map(|it| it.1.clone()))
        .collect();
    let is_gone = |it: &Body| !staying.contains(&key(it)) && it.function.file.ends_with(".c");
    let gone: Vec<_> = trees[0].library.bodies().filter(is_gone).collect();
    // The first pass only loads the files that either tree needs.
    let sides = [
        pairs
            .iter()
            .filter_map(|it| it.old.clone())
            .collect::<Vec<_>>(),
        pairs.iter().map(|it| it.new.clone()).collect(),
    ];
    trees.analyze(0, &sides[0])?;
    let response = judge(&mut trees, pairs, &gone)?;
    let handling_references = sides[1]
        .iter()
        .filter(|it| trees[1].handles_references(it))
        .count();
    Ok(Response {
        handling_references,
        ..response
    })
}
