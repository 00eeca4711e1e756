//! Recognises a managed service, by the roles and settings that it adds.

use super::Connection;

/// A managed PostgreSQL service.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Provider {
    Neon,
    Supabase,
    /// RDS or Aurora.
    Amazon,
    Azure,
    AlloyDb,
    CloudSql,
}

/// The roles and settings by which each service is recognised. A setting has a dot in its name.
const MARKERS: [(&str, Provider); 13] = [
    ("neon_superuser", Provider::Neon),
    ("neon.tenant_id", Provider::Neon),
    ("neon.timeline_id", Provider::Neon),
    ("supabase_admin", Provider::Supabase),
    ("rds_superuser", Provider::Amazon),
    ("rdsadmin", Provider::Amazon),
    ("rds.logical_replication", Provider::Amazon),
    ("azure_pg_admin", Provider::Azure),
    ("azure.extensions", Provider::Azure),
    ("alloydbsuperuser", Provider::AlloyDb),
    ("alloydb.logical_decoding", Provider::AlloyDb),
    ("cloudsqlsuperuser", Provider::CloudSql),
    ("cloudsql.logical_decoding", Provider::CloudSql),
];

impl Provider {
    /// Recognises the service. To be called outside a transaction. The result only informs, so a failure
    /// gives `None`.
    pub fn detect(connection: &mut Connection) -> Option<Self> {
        let names: Vec<_> = MARKERS.iter().map(|(name, _)| *name).collect();
        let mut ask = |condition: &str| {
            let all = names.join(",");
            let rows = connection
                .query(&format!("SELECT sign FROM unnest('{{{all}}}'::text[]) AS sign WHERE {condition}"));
            rows.ok()?.first()?.get::<String>(0).ok()
        };
        let by_role = "EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname = sign)";
        // The first query fails on a setting that this role may not see.
        let sign =
            ask(&format!("{by_role} OR current_setting(sign, true) IS NOT NULL")).or_else(|| ask(by_role))?;
        MARKERS.iter().find(|(name, _)| *name == sign).map(|(_, provider)| *provider)
    }

    /// When the service drops slots that another server would keep.
    pub fn drops_slots(self) -> Option<&'static str> {
        Some(match self {
            Self::Neon => {
                "Neon drops a slot that has been inactive for about 40 hours or lags very far, and all slots of a branch that is restored"
            }
            Self::Azure => {
                "Azure drops an inactive slot when the disk is nearly full, and keeps none through a failover unless it is set up to"
            }
            Self::Supabase => "Supabase keeps no slot through an upgrade of the project",
            Self::Amazon | Self::AlloyDb | Self::CloudSql => return None,
        })
    }

    /// How to turn logical decoding on. None of the services allows `ALTER SYSTEM`.
    pub fn how_to_allow_decoding(self) -> &'static str {
        match self {
            Self::Neon => "Turn logical replication on in the project's settings.",
            Self::Amazon => "Set rds.logical_replication = 1 in the parameter group, and reboot.",
            Self::AlloyDb => "Turn on the flag alloydb.logical_decoding.",
            Self::CloudSql => "Turn on the flag cloudsql.logical_decoding.",
            Self::Azure | Self::Supabase => {
                "Set the server parameter wal_level to logical, and restart the server."
            }
        }
    }
}
