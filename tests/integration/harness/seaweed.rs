//! SeaweedFS: a real S3 server, with an Iceberg REST catalog.

use std::io::Write;
use std::net::TcpStream;
use std::sync::LazyLock;

use serde_json::json;

use super::http_proxy::read_reply;
use super::process::Process;
use super::scratch::{Folder, free_port, unique_number};
use super::tools;

const PORTS: [&str; 9] = [
    "s3.port",
    "s3.port.iceberg",
    "filer.port",
    "s3.port.grpc",
    "filer.port.grpc",
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
];

pub struct Seaweed {
    _process: Process,
    _folder: Folder,
    pub s3_port: u16,
    pub catalog_port: u16,
    filer_port: u16,
}

impl Seaweed {
    pub const ACCESS_KEY: &str = "test-access-key";
    pub const SECRET_KEY: &str = "test-secret-key";
    /// It takes requests without a signature.
    pub(super) const OPEN_BUCKET: &str = "open";
    pub const REGION: &str = "us-east-1";

    /// One server for all tests, which keep apart by their buckets.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Seaweed> = LazyLock::new(Seaweed::start);
        &SHARED
    }

    fn start() -> Self {
        let (folder, ports) = (Folder::new(), PORTS.map(|_| free_port()));
        let identity = json!({
            "name": "test",
            "credentials": [{ "accessKey": Self::ACCESS_KEY, "secretKey": Self::SECRET_KEY }],
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        });
        let open = ["Read", "Write", "List"].map(|action| format!("{action}:{}", Self::OPEN_BUCKET));
        let anyone = json!({ "name": "anonymous", "actions": open });
        folder.write("s3.json", json!({ "identities": [identity, anyone] }).to_string());
        let mut weed = tools::clean(&tools::folder().join("seaweedfs/bin/weed"));
        weed.current_dir(folder.path())
            .env("TMPDIR", folder.path())
            .args(["server", "-dir=.", "-filer", "-s3", "-s3.config=s3.json"])
            .args(["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none"])
            .args(["-volume.max=1000", "-volume.minFreeSpace=100MiB", "-master.volumeSizeLimitMB=1024"])
            .args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"])
            .args(PORTS.iter().zip(ports).map(|(name, port)| format!("-{name}={port}")));
        let mut process = Process::spawn(&mut weed);
        let listens = |port: &u16| TcpStream::connect(("127.0.0.1", *port)).is_ok();
        process.wait_until("it listened", |_| ports.iter().all(listens));
        let [s3_port, catalog_port, filer_port, ..] = ports;
        let server = Self { _process: process, _folder: folder, s3_port, catalog_port, filer_port };
        server.filer("POST", &format!("/buckets/{}/", Self::OPEN_BUCKET));
        server
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.s3_port)
    }

    /// The variables that lead a client here, and keep it from looking for credentials elsewhere.
    pub fn environment(&self) -> Vec<(&'static str, String)> {
        vec![
            ("AWS_ENDPOINT_URL", self.endpoint()),
            ("AWS_REGION", Self::REGION.into()),
            ("AWS_ACCESS_KEY_ID", Self::ACCESS_KEY.into()),
            ("AWS_SECRET_ACCESS_KEY", Self::SECRET_KEY.into()),
        ]
    }

    /// Makes an empty bucket, and gives its name.
    pub fn bucket(&self) -> String {
        let name = format!("bucket-{}", unique_number());
        self.filer("POST", &format!("/buckets/{name}/"));
        name
    }

    /// Asks the file server behind S3, which needs no signature.
    #[track_caller]
    pub(super) fn filer(&self, method: &str, path: &str) -> Vec<u8> {
        let mut socket = TcpStream::connect(("127.0.0.1", self.filer_port)).unwrap();
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: filer\r\nAccept: application/json\r\nContent-Length: 0\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).unwrap();
        let (head, body) = read_reply(socket, method).unwrap();
        assert!(head[0].starts_with("HTTP/1.1 2"), "{method} {path}: {head:?}");
        body
    }
}
