//! Azurite, Microsoft's emulator of Azure Blob Storage.

use std::net::TcpStream;

use super::process::Process;
use super::scratch::{Folder, free_port};
use super::tools;

/// Makes a shared access signature for the account, uses it, and prints it.
const MAKE_CONTAINER: &str = r#"
    const [url, account, key] = process.argv.slice(1);
    const terms = { sp: "rwdlc", ss: "b", srt: "sco", se: "2999-01-01T00:00:00Z", sv: "2019-12-12" };
    const signed = [account, terms.sp, terms.ss, terms.srt, "", terms.se, "", "", terms.sv, ""].join("\n");
    const sig = require("crypto").createHmac("sha256", Buffer.from(key, "base64")).update(signed).digest("base64");
    const query = new URLSearchParams({ ...terms, sig }).toString();
    fetch(`${url}/${account}/lakes?restype=container&${query}`, { method: "PUT" })
        .then(reply => { console.log(query); process.exitCode = reply.ok ? 0 : 1; });
"#;

/// It has one container, `lakes`.
pub struct Azurite {
    _process: Process,
    _folder: Folder,
    pub port: u16,
    /// A shared access signature.
    pub signature: String,
}

impl Azurite {
    pub const ACCOUNT: &str = "tests";
    pub const KEY: &str = "dGVzdC1hY2NvdW50LWtleQ==";

    pub fn start() -> Self {
        let (home, folder, port) = (tools::folder().join("azurite"), Folder::new(), free_port());
        let node = || tools::clean(&home.join("node"));
        let mut azurite = node();
        azurite
            .current_dir(folder.path())
            .env("AZURITE_ACCOUNTS", format!("{}:{}", Self::ACCOUNT, Self::KEY))
            .arg(home.join("node_modules/azurite/dist/src/blob/main.js"))
            .args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string()])
            .args(["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]);
        let mut process = Process::spawn(&mut azurite);
        process.wait_until("it listened", |_| TcpStream::connect(("127.0.0.1", port)).is_ok());
        let url = format!("http://127.0.0.1:{port}");
        let made = Process::spawn(node().args(["--eval", MAKE_CONTAINER, &url, Self::ACCOUNT, Self::KEY]));
        Self {
            signature: made.wait().succeeds().stdout.trim().into(),
            _process: process,
            _folder: folder,
            port,
        }
    }

    pub fn connection_string(server: &str) -> String {
        let (account, key) = (Self::ACCOUNT, Self::KEY);
        format!(
            "DefaultEndpointsProtocol=http;AccountName={account};AccountKey={key};BlobEndpoint={server}/{account};"
        )
    }
}
