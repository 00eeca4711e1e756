//! The command line's grammar.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::options::{
    ArchiveOptions, ChangesOptions, CheckOptions, CompactOptions, DetachOptions, ExpireOptions,
    ExportOptions, LogOptions, LoggingOptions, RestoreOptions, StatusOptions, SyncOptions, VerifyOptions,
    WalOptions,
};

const INSTALLING: &str = "\
bash: pg_arrow completions bash > ~/.local/share/bash-completion/completions/pg_arrow
zsh:  pg_arrow completions zsh > ~/.zfunc/_pg_arrow, with ~/.zfunc in $fpath
fish: pg_arrow completions fish > ~/.config/fish/completions/pg_arrow.fish";
const POINTS: &str = "A POINT is an LSN (16/B374D848, or the number in _lsn, alone or as lsn:N), xid:N, before-xid:N, or a time \
    ('2026-03-01 12:00:00+01', 2026-03-01, '2h ago'; it needs a zone unless this machine is in UTC).";

/// Keeps PostgreSQL's tables as Arrow and Parquet, exact at every transaction.
#[derive(Parser)]
#[command(name = "pg_arrow", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 success, 1 failure, 2 wrong usage, 3 the rest is done but something that was asked for \
    is not current, or check, verify or status --max-lag found something."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub logging: LoggingOptions,
}

#[derive(Subcommand)]
pub enum Command {
    /// Copy a database into a lake, and on later runs add what has changed
    Sync(Box<SyncOptions>),
    /// Write tables as files: from a server, or at any point from a lake, an archive or a backup
    #[command(after_help = POINTS)]
    Export(Box<ExportOptions>),
    /// Write changes: between two points of a lake, an archive or a backup, or straight from a server's slot
    #[command(after_help = POINTS)]
    Changes(Box<ChangesOptions>),
    /// Show the position, lag, history and warnings of a lake or an archive
    Status(StatusOptions),
    /// List a lake's commits, or an archive's bases
    Log(LogOptions),
    /// Say whether a database can be synced, and if not, the SQL that makes it so
    Check(CheckOptions),
    /// Compare every value of a lake with the source, or check the files of a lake or an archive
    Verify(VerifyOptions),
    /// Merge a lake's small and partly dead files now; a sync does so by itself, by degrees
    Compact(CompactOptions),
    /// Remove the history that is past --keep, with the bytes of deleted rows, and what dead runs have left
    Expire(ExpireOptions),
    /// Remove the slot and publications of a lake or an archive from the server; the data stays
    Detach(DetachOptions),
    /// Keep base backups and WAL of a whole server, from which any transaction can be restored
    #[command(after_help = "The archive remembers --slot, --base-age, --base-wal and --keep. With \
        synchronous_standby_names = 'pg_arrow_archive' and --follow, a commit returns only once it is in the archive.")]
    Archive(ArchiveOptions),
    /// Write a data directory from an archive, as of any point
    #[command(after_help = POINTS)]
    Restore(RestoreOptions),
    /// List and check WAL records, or sum them by type
    Wal(WalOptions),
    /// Try it on a throwaway PostgreSQL with a live workload
    Demo {
        /// Where the lake is left
        folder: Option<PathBuf>,
    },
    /// Print the script that makes a shell complete commands and options
    #[command(after_help = INSTALLING)]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, or write it and one for each command into a folder
    Man {
        /// Such as /usr/local/share/man/man1
        folder: Option<PathBuf>,
    },
}
