//! The source's folders use each other in the order of the table in docs/architecture.md.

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
