//! Completions work in a shell, and the manual covers every command.

use std::process::Command;

use crate::harness::*;

#[test]
fn bash_completes_commands_and_options() {
    let folder = Folder::new();
    let script = folder.write("completions", pg_arrow(&["completions", "bash"]).run().succeeds().stdout);
    let complete = |words: &str| {
        let ask = format!(
            r#". {script}; COMP_WORDS=(pg_arrow {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
               _pg_arrow pg_arrow "${{COMP_WORDS[COMP_CWORD]}}" "${{COMP_WORDS[COMP_CWORD - 1]}}"; echo "${{COMPREPLY[@]}}""#
        );
        Process::spawn(Command::new("bash").args(["-c", &ask])).wait().succeeds().stdout
    };
    assert_eq!(complete("sy"), "sync\n");
    assert_eq!(complete("changes --sl"), "--slot\n");
    assert_eq!(complete("export --format pa"), "parquet\n");
}

#[test]
fn there_is_a_page_for_each_command_that_the_help_lists() {
    let (folder, help) = (Folder::new(), pg_arrow(&["--help"]).run().succeeds().stdout);
    pg_arrow(&["man", folder.path()]).run().succeeds();
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).collect();
    assert!(commands.contains(&"sync"));
    for command in commands.into_iter().filter(|&command| !["", "help"].contains(&command)) {
        let page = folder.read(&format!("pg_arrow-{command}.1"));
        assert!(page.contains(".SH SYNOPSIS") && page.contains(env!("CARGO_PKG_VERSION")), "{command}");
    }
    assert_eq!(pg_arrow(&["man"]).run().succeeds().stdout, folder.read("pg_arrow.1"));
}
