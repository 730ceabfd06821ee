// SPDX-License-Identifier: GPL-2.0

//! Runs every interleaving of each race, and prints a line of JSON for each race.
//!
//! The usage is `explorer PROTOCOL OBJECT FILE...`. OBJECT is the shared object that the host
//! command builds from a tree's C, or `-` for a Rust protocol. With no arguments, the program lists
//! the Rust protocols.

#[allow(dead_code, unused_imports)]
#[path = "../../../rust/checker/mod.rs"]
mod checker;
#[path = "../../shared/loader.rs"]
mod loader;
#[allow(dead_code)]
#[path = "../../../rust/protocol/mod.rs"]
mod protocol;
#[allow(dead_code)]
#[path = "../../../rust/text/mod.rs"]
mod text;
#[path = "../../../rust/util/mod.rs"]
mod util;

mod graph;
mod litmus;
mod ordering;
mod ported;
mod program;
mod report;
mod search;
mod subject;
mod traffic;
mod tree;
mod witness;
mod world;

use ported::Ported;
use program::Program;
use protocol::planted::Host;
use std::{env, fs, process::ExitCode};
use subject::Subject;
use tree::Tree;
use util::json::{array, object, string};

/// Why a race was not explored.
struct Refusal {
    cause: String,
    /// The static keys that the race flips, if the tree's object does not define them all.
    keys: Vec<String>,
}

impl From<String> for Refusal {
    fn from(cause: String) -> Self {
        let keys = Vec::new();
        Self { cause, keys }
    }
}

fn explore(protocol: &str, mut tree: Option<&mut Tree>, file: &str) -> Result<String, Refusal> {
    let text = fs::read(file).map_err(|error| error.to_string())?;
    let mut program = Program::parse(protocol, &text)?;
    if let Some(tree) = &mut tree {
        tree.set_up_for(&program.race).map_err(|cause| {
            let flipped = program.race.flipped.iter().flatten();
            let keys = flipped.map(ToString::to_string).collect();
            Refusal { cause, keys }
        })?;
    }
    let mut ported = Ported::new(protocol, program.bug);
    let subject: &mut dyn Subject = match (&mut tree, &mut ported) {
        (Some(tree), _) => *tree,
        (None, Some(ported)) => ported,
        (None, None) => return Err(format!("protocol '{protocol}' needs a kernel tree").into()),
    };
    let mut found = search::explore(&program, subject);

    // A violation counts as a known defect of the port only if mainline passes the race.
    let host = program.host.filter(|_| program.bug.is_none());
    let faithful = matches!(host, Some(Host::LockedBit | Host::Handoff));
    let mainline_fails = || {
        let cas = Ported::new("cas", None);
        cas.is_none_or(|mut cas| !search::explore(&program, &mut cas).witnesses.is_empty())
    };
    if !faithful || found.witnesses.is_empty() || mainline_fails() {
        found
            .witnesses
            .iter_mut()
            .for_each(|it| it.violation.defect = None);
    }
    if let Some(word) = found.first_word.filter(|_| tree.is_some()) {
        // A saved race must give the raw value, because the module cannot compute `raw=brink` for a
        // protocol that it does not know.
        program.pin_brink(word);
    }
    let json = report::exploration(&program, &found).to_string();
    Ok(json)
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [protocol, object_file, files @ ..] = &arguments[..] else {
        println!("{}", ported::NAMES.join(" "));
        return ExitCode::SUCCESS;
    };
    let mut tree = match (object_file != "-")
        .then(|| Tree::load(object_file))
        .transpose()
    {
        Ok(tree) => tree,
        Err(cause) => {
            eprintln!("{cause}");
            return ExitCode::from(3);
        }
    };
    for file in files {
        match explore(protocol, tree.as_mut(), file) {
            Ok(json) => println!("{json}"),
            Err(Refusal { cause, keys }) => {
                let json = object(|out| {
                    out.field("error", string(&cause))?;
                    out.field("keys", array(keys.iter().map(string)))
                });
                println!("{json}");
            }
        }
    }
    if let Some(tree) = tree {
        let ran = tree.marks();
        println!("{}", object(|out| out.field("ran", array(ran.iter()))));
    }
    ExitCode::SUCCESS
}
