//! Boots what `restore` has written.

use super::command::pg_arrow;
use super::server::Server;

impl Server {
    /// Restores an archive of a server of this version, and starts the result.
    #[track_caller]
    pub fn restored(archive: &str, args: &[&str]) -> Self {
        Self::restored_in(&[], archive, args)
    }

    #[track_caller]
    pub fn restored_in(environment: &[(&str, String)], archive: &str, args: &[&str]) -> Self {
        let server = Self::vacant();
        let restore = pg_arrow(&["restore", archive, &server.data_folder(), "--no-sync"]);
        restore.args(args).envs(environment).run().succeeds();
        server.start();
        server
    }
}
