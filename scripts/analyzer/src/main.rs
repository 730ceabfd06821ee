// SPDX-License-Identifier: GPL-2.0

//! Analyzes the C of a kernel tree, after the host command has compiled it to LLVM bitcode.
//!
//! The program reads one request as a line of JSON on standard input, and prints the answer as a
//! line of JSON. Before it answers, it may [`ask`] the host command to compile more files.

mod change;
mod ir;
mod library;
mod paths;
mod primitives;
mod raw;
mod source;

use serde::Deserialize;
use serde_json::{json, Value};
use std::{io, path::PathBuf, process::ExitCode};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    /// Converts a file's bitcode to an [`ir::Unit`] and saves it. `root` is the top of the tree.
    Lower {
        bitcode: PathBuf,
        root: PathBuf,
        output: PathBuf,
    },
    /// Saves an outline of each of the `files` that `source` includes. Answers with the names of
    /// the functions in each file.
    Outline {
        source: PathBuf,
        flags: Vec<String>,
        root: PathBuf,
        files: Vec<String>,
        output: PathBuf,
    },
    /// Adds marks to the explorer's bitcode. Answers with the source line of each mark's number.
    Instrument {
        bitcode: PathBuf,
        root: PathBuf,
        touched: Vec<String>,
        output: PathBuf,
    },
    /// Adds marks to the bitcode of one file of a kernel that will be booted.
    Mark(ir::instrument::kernel::Request),
    /// Lists the name, first line and last line of each function of `unit` that `file` defines.
    Functions {
        unit: PathBuf,
        file: ir::Name,
    },
    Compare(change::Request),
    Sweep(paths::sweep::Request),
    Patch(paths::patch::Request),
    /// Lists the sites of one file that store a count, or change it without a test.
    RawCalls(raw::calls::Request),
    /// Finds the `_refcount` value of a dead page, and judges the sites from `RawCalls` by it.
    RawCounts(raw::Request),
    Mutate {
        #[serde(flatten)]
        files: paths::sweep::Request,
        share: usize,
        shares: usize,
    },
}

fn with_clang<T>(work: impl FnOnce(&clang::Index<'_>) -> Result<T, String>) -> Result<T, String> {
    work(&clang::Index::new(&clang::Clang::new()?, false, false))
}

fn answer(request: Request) -> Result<Value, String> {
    match request {
        Request::Lower {
            bitcode,
            root,
            output,
        } => {
            ir::save(&output, &ir::lower::lower(&bitcode, &root)?)?;
            Ok(Value::Null)
        }
        Request::Outline {
            source,
            flags,
            root,
            files,
            output,
        } => with_clang(|index| {
            let outlines = source::outline::outline(index, &source, &flags, &root, &files)?;
            ir::save(&output, &outlines)?;
            let functions = outlines
                .iter()
                .map(|(file, it)| (file.clone(), json!(it.functions())));
            Ok(Value::Object(functions.collect()))
        }),
        Request::Instrument {
            bitcode,
            root,
            touched,
            output,
        } => {
            let (program, sites) = ir::instrument::instrument(&bitcode, &root, &touched)?;
            ir::save(&output, &program)?;
            Ok(json!(sites))
        }
        Request::Mark(request) => Ok(json!(ir::instrument::kernel::instrument(request)?)),
        Request::Compare(request) => {
            with_clang(|index| Ok(json!(change::compare(index, &request)?)))
        }
        Request::Functions { unit, file } => {
            let unit: ir::Unit = ir::load(&unit)?;
            let functions = unit.functions.iter().filter(|it| it.file == file);
            let spans = functions
                .map(|it| json!([it.name, it.line, it.code.last().map_or(0, |it| it.line)]));
            Ok(spans.collect())
        }
        Request::Sweep(request) => Ok(json!(paths::sweep::sweep(&request)?)),
        Request::Patch(request) => Ok(json!(paths::patch::patch(&request)?)),
        Request::RawCalls(request) => {
            with_clang(|index| Ok(json!(raw::calls::calls(index, &request)?)))
        }
        Request::RawCounts(request) => Ok(json!(raw::audit(&request)?)),
        Request::Mutate {
            files,
            share,
            shares,
        } => Ok(json!(paths::mutate::mutate(&files, share, shares)?)),
    }
}

/// Reads the next line of standard input.
fn receive<T: serde::de::DeserializeOwned>() -> Result<T, String> {
    let mut line = String::new();
    io::stdin()
        .read_line(&mut line)
        .map_err(|error| error.to_string())?;
    serde_json::from_str(&line).map_err(|error| error.to_string())
}

/// Sends a question to the host command, which compiles any files that the answer needs.
fn ask<T: serde::de::DeserializeOwned>(question: Value) -> Result<T, String> {
    println!("{}", json!({ "question": question }));
    receive()
}

fn main() -> ExitCode {
    match receive().and_then(answer) {
        Ok(answer) => println!("{}", json!({ "answer": answer })),
        Err(cause) => {
            eprintln!("{cause}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
