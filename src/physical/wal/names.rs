//! The kinds of record, under the names that pg_waldump gives them.

use std::borrow::Cow;

use crate::physical::Version;
use crate::physical::rmgr::{DATABASE, GENERIC, HEAP2, TRANSACTION, XLOG};

/// Each resource manager of version 18, and its types in the order of their codes. `-` is a code not in use.
const MANAGERS: [(&str, &str); 22] = [
    (
        "XLOG",
        "CHECKPOINT_SHUTDOWN CHECKPOINT_ONLINE NOOP NEXTOID SWITCH BACKUP_END PARAMETER_CHANGE RESTORE_POINT \
         FPW_CHANGE END_OF_RECOVERY FPI_FOR_HINT FPI - OVERWRITE_CONTRECORD CHECKPOINT_REDO",
    ),
    ("Transaction", "COMMIT PREPARE ABORT COMMIT_PREPARED ABORT_PREPARED ASSIGNMENT INVALIDATION"),
    ("Storage", "- CREATE TRUNCATE"),
    ("CLOG", "ZEROPAGE TRUNCATE"),
    ("Database", "CREATE_FILE_COPY CREATE_WAL_LOG DROP"),
    ("Tablespace", "CREATE DROP"),
    ("MultiXact", "ZERO_OFF_PAGE ZERO_MEM_PAGE CREATE_ID TRUNCATE_ID"),
    ("RelMap", "UPDATE"),
    ("Standby", "LOCK RUNNING_XACTS INVALIDATIONS"),
    (
        "Heap2",
        "REWRITE PRUNE_ON_ACCESS PRUNE_VACUUM_SCAN PRUNE_VACUUM_CLEANUP VISIBLE MULTI_INSERT LOCK_UPDATED \
         NEW_CID - - - - - MULTI_INSERT+INIT",
    ),
    (
        "Heap",
        "INSERT DELETE UPDATE TRUNCATE HOT_UPDATE HEAP_CONFIRM LOCK INPLACE INSERT+INIT - UPDATE+INIT - \
         HOT_UPDATE+INIT",
    ),
    (
        "Btree",
        "INSERT_LEAF INSERT_UPPER INSERT_META SPLIT_L SPLIT_R INSERT_POST DEDUP DELETE UNLINK_PAGE \
         UNLINK_PAGE_META NEWROOT MARK_PAGE_HALFDEAD VACUUM REUSE_PAGE META_CLEANUP",
    ),
    (
        "Hash",
        "INIT_META_PAGE INIT_BITMAP_PAGE INSERT ADD_OVFL_PAGE SPLIT_ALLOCATE_PAGE SPLIT_PAGE SPLIT_COMPLETE \
         MOVE_PAGE_CONTENTS SQUEEZE_PAGE DELETE SPLIT_CLEANUP UPDATE_META_PAGE VACUUM_ONE_PAGE",
    ),
    (
        "Gin",
        "- CREATE_PTREE INSERT SPLIT VACUUM_PAGE DELETE_PAGE UPDATE_META_PAGE INSERT_LISTPAGE DELETE_LISTPAGE \
         VACUUM_DATA_LEAF_PAGE",
    ),
    ("Gist", "PAGE_UPDATE DELETE PAGE_REUSE PAGE_SPLIT - - PAGE_DELETE ASSIGN_LSN"),
    ("Sequence", "LOG"),
    (
        "SPGist",
        "- ADD_LEAF MOVE_LEAFS ADD_NODE SPLIT_TUPLE PICKSPLIT VACUUM_LEAF VACUUM_ROOT VACUUM_REDIRECT",
    ),
    (
        "BRIN",
        "CREATE_INDEX INSERT UPDATE SAMEPAGE_UPDATE REVMAP_EXTEND DESUMMARIZE - - - INSERT+INIT UPDATE+INIT",
    ),
    ("CommitTs", "ZEROPAGE TRUNCATE"),
    ("ReplicationOrigin", "SET DROP"),
    ("Generic", "Generic"),
    ("LogicalMessage", "MESSAGE"),
];

/// A resource manager, and one of its sixteen types of record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordKind {
    pub(super) rmgr: u8,
    pub(super) code: u8,
}

impl RecordKind {
    pub const COUNT: usize = 256 * 16;

    pub(super) const NOOP: Self = Self::of(XLOG, 0x20);
    pub(super) const SWITCH: Self = Self::of(XLOG, 0x40);
    pub(super) const END_OF_RECOVERY: Self = Self::of(XLOG, 0x90);

    #[inline]
    pub(super) const fn of(rmgr: u8, info: u8) -> Self {
        let mask = match rmgr {
            // The top bit only says that more fields follow.
            TRANSACTION => 0x70,
            GENERIC => 0,
            _ => 0xF0,
        };
        Self { rmgr, code: info & mask }
    }

    /// Its place among [`RecordKind::all`].
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.rmgr) << 4 | usize::from(self.code >> 4)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).flat_map(|rmgr| (0..16).map(move |code| Self { rmgr, code: code << 4 }))
    }

    pub fn manager(self) -> Cow<'static, str> {
        let known = MANAGERS.get(usize::from(self.rmgr));
        known.map_or_else(|| format!("custom{:03}", self.rmgr).into(), |&(name, _)| name.into())
    }

    pub fn name(self, version: Version) -> Cow<'static, str> {
        let types = match (self.rmgr, self.code, version.major()) {
            (DATABASE, _, 14) => "CREATE DROP",
            (HEAP2, ..=0x30, ..=16) => "REWRITE PRUNE VACUUM FREEZE_PAGE",
            _ => MANAGERS.get(usize::from(self.rmgr)).map_or("", |&(_, types)| types),
        };
        let name = types.split_whitespace().nth(usize::from(self.code >> 4)).filter(|&name| name != "-");
        name.map_or_else(|| format!("UNKNOWN ({:x})", self.code).into(), Cow::from)
    }
}
