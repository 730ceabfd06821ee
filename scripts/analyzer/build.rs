// SPDX-License-Identifier: GPL-2.0

//! Links the LLVM library that `opt` uses, because that library can read clang's bitcode.
//!
//! `llvm-config` cannot be used to find it, as it needs LLVM's development package.

use std::{env, path::Path, process::Command};

fn library() -> Option<String> {
    let folders = env::var_os("PATH")?;
    let mut programs = env::split_paths(&folders).map(|folder| folder.join("opt"));
    let opt = programs.find(|it| it.exists())?;
    let linked = String::from_utf8(Command::new("ldd").arg(opt).output().ok()?.stdout).ok()?;
    let mut words = linked.split_whitespace();
    words.find(|it| it.contains("/libLLVM")).map(String::from)
}

fn main() {
    println!("cargo:rerun-if-env-changed=PATH");
    let Some(library) = library() else {
        println!("cargo::error=the analyzer needs an LLVM whose opt uses a shared libLLVM");
        return;
    };
    println!("cargo:rustc-link-arg={library}");
    if let Some(folder) = Path::new(&library).parent() {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{}", folder.display());
    }
}
