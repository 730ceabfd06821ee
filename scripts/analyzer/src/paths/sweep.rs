// SPDX-License-Identifier: GPL-2.0

//! Analyzes every function of some files, without a baseline to compare with.

use super::{finding::Finding, Analyzer};
use crate::{
    ir::Name,
    library::Body,
    primitives::{self, Role},
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::path::PathBuf;

#[derive(Deserialize)]
pub(crate) struct Request {
    /// Each file, with the unit that contains its functions.
    pub(super) files: Vec<(Name, PathBuf)>,
}

#[derive(Serialize)]
struct Followed {
    name: Name,
    file: Name,
    line: u32,
    handles_references: bool,
    /// Why the search did not finish, if it did not.
    doubt: Option<String>,
}

#[derive(Default, Serialize)]
pub(crate) struct Response {
    functions: Vec<Followed>,
    findings: Vec<Finding>,
}

impl Analyzer {
    /// Loads the files, and returns the functions that each defines.
    pub(super) fn open(&mut self, files: &[(Name, PathBuf)]) -> Result<Vec<Vec<Body>>, String> {
        let mut bodies = Vec::new();
        for (file, path) in files {
            let unit = self.library.load(path)?;
            bodies.push(
                self.library
                    .bodies_of(unit)
                    .filter(|it| it.function.file == *file)
                    .collect(),
            );
        }
        Ok(bodies)
    }

    /// Returns whether the function takes or drops a reference, directly or through a callee.
    pub(super) fn handles_references(&self, body: &Body) -> bool {
        body.function
            .callees()
            .any(|name| match primitives::role(name) {
                Some(role) => role.changes_count() || role == Role::Allocate,
                None => {
                    let callee = self.library.resolve(body.unit, name);
                    let analysis =
                        callee.and_then(|it| self.analyses.get(&super::key(&it))?.clone());
                    analysis.is_some_and(|it| {
                        it.summary.as_ref().is_some_and(|it| it.moves_references())
                    })
                }
            })
    }
}

pub(crate) fn sweep(request: &Request) -> Result<Response, String> {
    let (mut analyzer, mut response) = (Analyzer::default(), Response::default());
    for (bodies, (file, _)) in analyzer.open(&request.files)?.iter().zip(&request.files) {
        for (body, analysis) in bodies.iter().zip(analyzer.analyze_with_callees(bodies)?) {
            response.functions.push(Followed {
                name: body.function.name.clone(),
                file: file.clone(),
                line: body.function.line,
                handles_references: analyzer.handles_references(body),
                doubt: (!analysis.is_complete).then(|| super::cut_short(&body.function.name)),
            });
            response.findings.extend(analysis.findings.iter().cloned());
        }
        crate::ask::<()>(json!({ "done": file }))?;
    }
    Ok(response)
}
