//! The folders in which this account keeps what belongs to no lake.

use std::path::PathBuf;

/// The account's folder for caches, which may be emptied at any time.
pub fn cache_folder() -> PathBuf {
    user_folder("XDG_CACHE_HOME", if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" })
}

/// Our folder for what must outlive the caches.
pub fn state_folder() -> PathBuf {
    user_folder("XDG_STATE_HOME", ".local/state").join("pg_arrow")
}

fn user_folder(variable: &str, below_home: &str) -> PathBuf {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || std::env::home_dir().filter(|home| home.is_dir() && home.parent().is_some());
    named.or_else(|| Some(home()?.join(below_home))).unwrap_or_else(std::env::temp_dir)
}
