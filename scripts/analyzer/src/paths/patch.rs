// SPDX-License-Identifier: GPL-2.0

//! Finds the faults that a patch introduces, by comparing its findings with the baseline's.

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
    /// The units of the baseline, and those of the patched tree.
    units: [Vec<PathBuf>; 2],
    /// Each changed function, with its file and name in the baseline if it existed there.
    changed: Vec<(Key, Option<Key>)>,
}

/// The host command's answer to a request for the callers of a function.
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

/// The two versions of a function.
#[derive(Clone)]
pub(super) struct Pair {
    pub(super) old: Option<Body>,
    pub(super) new: Body,
    /// The changed function that caused this function to be analyzed.
    pub(super) cause: Key,
}

struct Judged {
    old: Option<Rc<Analysis>>,
    new: Rc<Analysis>,
    pair: Pair,
}

/// The baseline (side 0) and the patched tree (side 1), as far as they have been loaded.
pub(super) trait Trees {
    fn analyze(&mut self, side: usize, bodies: &[Body]) -> Result<Vec<Rc<Analysis>>, String>;
    /// Returns the functions that call `callee`, and whether that list is complete.
    fn callers(&mut self, callee: &Pair) -> Result<(Vec<Pair>, bool), String>;
}

/// Returns whether the baseline, when it returns the same result, treats the input as this path
/// does.
fn matches_baseline(finding: &Finding, old: &Analysis) -> bool {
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

/// Returns the findings that the baseline does not have. Each finding of the baseline cancels one
/// similar finding, even if the code has moved.
fn introduced(judged: &[Judged], gone: &[Rc<Analysis>]) -> Vec<Finding> {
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
    let is_same_kind = |a: &Finding, b: &Finding| {
        let results = a.contrast.as_ref().zip(b.contrast.as_ref());
        a.kind == b.kind && results.is_none_or(|(a, b)| a.fails() == b.fails())
    };
    let is_same_origin = |a: &Finding, b: &Finding| is_same_kind(a, b) && a.origin == b.origin;
    // If the baseline never puts this reference, or already has the same unsure finding, the
    // analysis has probably misread the code. One more such path is then no evidence.
    news.retain(|&(at, new)| {
        let misread = |old: &Finding| match new.kind {
            Kind::Leak => !old.is_put_elsewhere && old.contrast.is_none(),
            Kind::ExtraPut => !new.sure && new.contrast.is_some(),
            _ => !new.sure,
        };
        // A function that already put more than it took has a reference that the analysis cannot
        // see.
        let has_another = |old: &Finding| {
            (old.kind, new.kind) == (Kind::ExtraPut, Kind::UseAfterPut) && old.origin == new.origin
        };
        !olds.iter().any(|&(home, old)| {
            home == Some(at) && (has_another(old) || is_same_origin(old, new) && misread(old))
        })
    });
    for strictness in 0..4 {
        news.retain(|&(at, new)| {
            let excuses = |&(home, old): &(Option<usize>, &Finding)| match strictness {
                0 => home == Some(at) && is_same_origin(old, new) && old.context == new.context,
                1 => home == Some(at) && is_same_origin(old, new),
                2 => is_same_origin(old, new),
                _ => home == Some(at) && is_same_kind(old, new),
            };
            let is_still_there = |&(home, old): &(Option<usize>, &Finding)| {
                strictness >= 2
                    && home.is_some_and(|it| {
                        judged[it]
                            .new
                            .findings
                            .iter()
                            .any(|it| is_same_origin(old, it) && !it.sure)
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
                && (was_unclear
                    || !matches_baseline(new, old)
                    || (new.sure && new.kind != Kind::Leak))
        }
        None => new.sure,
    });
    // An unsure leak or frozen folio counts only if the baseline obtained the folio from the same
    // callee, and had no such finding.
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
    // The callers of a callback cannot be found, so assume that they expect the baseline's
    // behaviour.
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
    // If a changed function has a fault itself, the findings in its callers are only consequences.
    let is_own = |at: usize| key(&judged[at].pair.new) == judged[at].pair.cause;
    let at_fault: BTreeSet<_> = news
        .iter()
        .filter(|it| is_own(it.0))
        .map(|it| &judged[it.0].pair.cause)
        .collect();
    news.retain(|it| is_own(it.0) || !at_fault.contains(&judged[it.0].pair.cause));
    news.into_iter().map(|it| it.1.clone()).collect()
}

/// Judges the changed functions and the callers that they affect. `gone` holds the functions that
/// the patch removes.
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
                    doubt(format!(
                        "the patch changes what {name}() does to a reference, and the analyzer \
                         could not read all of its callers"
                    ));
                } else if pair.new.function.is_callback
                    && old
                        .as_ref()
                        .is_some_and(|it| it.takes_or_gives() != new.takes_or_gives())
                {
                    doubt(format!(
                        "the patch changes what {name}() does to a reference, but it is called \
                         through a pointer, so its callers cannot be checked"
                    ));
                }
                next.extend(callers.into_iter().filter(|it| seen.insert(key(&it.new))));
            }
            judged.push(Judged { old, new, pair });
        }
        level = next;
        // If the only changed function has a fault itself, its callers need not be analyzed.
        if depth == 0 && judged.len() == 1 && !introduced(&judged, &gone).is_empty() {
            break;
        }
    }
    let findings = introduced(&judged, &gone);
    Ok(Response {
        findings,
        unfinished: unfinished.into_iter().collect(),
        ..Response::default()
    })
}

impl Analysis {
    /// Returns the function's possible effects on the references to its arguments and its result.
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
                    .filter(|it| it.held != 0 && !it.has_escaped())?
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

    /// Returns the functions in the library that call `callee`, without duplicates.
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
        // Load the same callees into both trees, or their findings could differ for that reason
        // alone.
        let analyses = self[side].analyze_with_callees(bodies)?;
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
        // Unchanged files are compiled in the baseline, so they carry its copies of inline
        // functions. Prefer this tree's own copies.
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
