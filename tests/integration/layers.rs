//! The source's folders use each other in the order of the table in docs/architecture.md, and the files of `sync` and
//! `cli` use each other in no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The first name of each path that starts with `crate::`, or of each item in `crate::{…}`.
fn folders_used(code: &str) -> impl Iterator<Item = &str> {
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(|path| path.trim_start().split(|letter: char| !letter.is_alphanumeric()).next().unwrap())
}

#[test]
fn each_folder_uses_only_those_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = std::fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let table = page.split("| Layer | Has |").nth(1).unwrap().split("\n\n").next().unwrap();
    let layers: Vec<_> = table.lines().filter_map(|line| line.split('`').nth(1)).collect();

    let mut wrong = Vec::new();
    for file in files(&root.join("src")) {
        let place = file.strip_prefix(root.join("src")).unwrap();
        let Some(folder) = place.parent().and_then(|parent| parent.iter().next()?.to_str()) else { continue };
        let rank = layers.iter().position(|&layer| layer == folder).expect("the table lacks a folder");
        let code = std::fs::read_to_string(&file).unwrap();
        for used in folders_used(&code) {
            let is_forbidden = layers[rank + 1..].contains(&used)
                || (["lake", "physical"].contains(&folder) && used == "postgres");
            if is_forbidden {
                wrong.push(format!("{} uses {used}", place.display()));
            }
        }
        if code.contains("clap") && !["options", "cli"].contains(&folder) {
            wrong.push(format!("{} uses clap", place.display()));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Every path that a `use` tree names: `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths_in(tree: &str) -> Vec<Vec<&str>> {
    let mut paths = Vec::new();
    let mut path = Vec::new();
    let mut prefixes = vec![0];
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let names = piece.trim_end_matches(['{', '}', ',']).trim();
        path.extend(names.split("::").filter_map(|name| name.split_whitespace().next()));
        if piece.ends_with('{') {
            prefixes.push(path.len());
            continue;
        }
        paths.extend((!names.is_empty()).then(|| path.clone()));
        if piece.ends_with('}') {
            prefixes.pop();
        }
        path.truncate(*prefixes.last().unwrap());
    }
    paths
}

/// The paths of a module's `use` statements, from the crate's root, without those of its tests.
fn imports<'a>(module: &[&'a str], code: &'a str, are_public: bool) -> Vec<Vec<&'a str>> {
    let statements = code.split("\nmod tests {").next().unwrap().split(';');
    let trees = statements.filter_map(|statement| {
        let (before, tree) = statement.rsplit_once("use ")?;
        let start = before.rsplit('\n').next()?;
        (if are_public { start.starts_with("pub") } else { start.is_empty() }).then_some(tree)
    });
    let from_root = |path: Vec<&'a str>| {
        let up = path.iter().take_while(|&&name| name == "super").count();
        if path[0] == "crate" {
            path[1..].to_vec()
        } else {
            [&module[..module.len() - up], &path[up..]].concat()
        }
    };
    trees.flat_map(paths_in).map(from_root).collect()
}

/// The module that defines what `path` names, through any re-exports.
fn definer<'a>(modules: &BTreeMap<Vec<&'a str>, &'a str>, path: &[&'a str]) -> Option<Vec<&'a str>> {
    let (module, code) = (1..=path.len()).rev().find_map(|length| modules.get_key_value(&path[..length]))?;
    let item = path.get(module.len());
    match imports(module, code, true).iter().find(|export| export.last() == item) {
        Some(export) => definer(modules, export),
        None => Some(module.clone()),
    }
}

#[test]
fn the_files_of_sync_and_cli_use_each_other_in_no_circle() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for folder in ["sync", "cli"] {
        let read = |file: PathBuf| {
            let name = file.strip_prefix(&source).unwrap().with_extension("").display().to_string();
            (name, std::fs::read_to_string(file).unwrap())
        };
        let texts: Vec<_> = files(&source.join(folder)).into_iter().map(read).collect();
        let modules: BTreeMap<Vec<&str>, &str> = texts
            .iter()
            .map(|(name, code)| (name.trim_end_matches("/mod").split('/').collect(), &**code))
            .collect();
        let mut uses = BTreeMap::new();
        for (module, code) in &modules {
            // Another crate's path starts with no module of ours, and so seems to be this module's.
            let used = imports(module, code, false).into_iter().filter_map(|path| definer(&modules, &path));
            uses.insert(module.clone(), used.filter(|used| used != module).collect::<BTreeSet<_>>());
        }
        assert!(uses.values().flatten().count() > modules.len());
        while let Some(free) =
            uses.keys().find(|&module| uses[module].iter().all(|used| !uses.contains_key(used)))
        {
            uses.remove(&free.clone());
        }
        assert!(uses.is_empty(), "these are in a circle, or use one: {uses:?}");
    }
}
