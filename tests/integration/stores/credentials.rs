//! Where S3's credentials and endpoint come from, and what is said when they are wrong.

use serde_json::json;

use super::{SHOP, synced};
use crate::harness::{Bucket, Folder, HttpProxy, Seaweed, Treatment, pg_arrow};

#[test]
fn a_profile_gives_the_endpoint_and_keys_or_a_program_that_prints_them() {
    let ((_db, bucket), home) = (synced(SHOP), Folder::new());
    let (key, secret, endpoint) = (Seaweed::ACCESS_KEY, Seaweed::SECRET_KEY, bucket.proxy.url());
    let printed = home
        .write("printed", json!({ "Version": 1, "AccessKeyId": key, "SecretAccessKey": secret }).to_string());
    home.write(
        ".aws/credentials",
        format!("[default]\naws_access_key_id={key}\naws_secret_access_key = {secret}\n"),
    );
    home.write(
        ".aws/config",
        format!(
            "[default]\nendpoint_url = {endpoint}\n# A comment\n\
             [profile program]\ns3 =\n  endpoint_url = {endpoint}\ncredential_process = cat {printed}\n\
             [profile broken]\nendpoint_url = {endpoint}\ncredential_process = echo hush\n"
        ),
    );
    let status = |profile| pg_arrow(&["status", &bucket.lake()]).home(&home).env("AWS_PROFILE", profile);
    status("").run().succeeds();
    status("program").run().succeeds();
    status("broken").envs(&bucket.environment).run().succeeds();
    assert!(!status("broken").run().fails_with(&["profile broken", "AccessKeyId"]).stderr.contains("hush"));
    status("absent").run().fails_with(&["profile absent", "AWS_PROFILE"]);
}

#[test]
fn the_machine_s_role_is_asked_for_last() {
    let (_db, bucket) = synced(SHOP);
    let metadata = HttpProxy::start(Seaweed::shared().s3_port);
    let status = || pg_arrow(&["status", &bucket.lake()]).env("AWS_ENDPOINT_URL", bucket.proxy.url());
    status().run().fails_with(&["found no credentials", "AWS_ACCESS_KEY_ID"]);

    let status = || {
        status().env("AWS_EC2_METADATA_SERVICE_ENDPOINT", metadata.url()).env("AWS_EC2_METADATA_DISABLED", "")
    };
    metadata.treat(|_| Treatment::Drop);
    status().run().fails_with(&["found no credentials", "AWS_ACCESS_KEY_ID"]);
    assert_eq!(metadata.take().len(), 1);

    let role = json!({ "AccessKeyId": "of-the-role", "SecretAccessKey": "s", "Token": "hush", "Expiration": "2999-01-01T00:00:00Z" });
    metadata.treat(move |request| {
        Treatment::Answer(
            "200 OK",
            if request.target.ends_with("/name") { role.to_string() } else { "name".into() },
        )
    });
    // SeaweedFS does not know the role.
    assert!(!status().run().fails_with(&["cannot list"]).stderr.contains("hush"));
    assert!(bucket.proxy.take().pop().unwrap().header("authorization").unwrap().contains("=of-the-role/"));
}

#[test]
fn a_bucket_in_another_region_is_found_there() {
    let (_db, bucket) = synced(SHOP);
    bucket.proxy.treat(|request| match request.header("authorization").unwrap().contains("/eu-west-3/") {
        true => Treatment::Pass,
        false => Treatment::Answer("301 Moved Permanently\r\nx-amz-bucket-region: eu-west-3", String::new()),
    });
    bucket.command(&["status", &bucket.lake()]).run().succeeds();
}

#[test]
fn a_mistake_is_named_at_once_and_no_secret_is_shown() {
    let bucket = Bucket::s3();
    let (lake, plain) = (bucket.lake(), ("AWS_REGION", Seaweed::REGION));
    for (url, (name, value), words) in [
        (&*lake, ("AWS_SECRET_ACCESS_KEY", "hush"), "SignatureDoesNotMatch"),
        (&lake, ("AWS_SECRET_ACCESS_KEY", ""), "AWS_SECRET_ACCESS_KEY"),
        (&lake, ("AWS_SESSION_TOKEN", "hush\n"), "AWS_SESSION_TOKEN holds"),
        (&lake, ("AWS_ENDPOINT_URL", "127.0.0.1:hush"), "endpoint is not a URL"),
        ("s3://no-such-bucket/lake", plain, "Create no-such-bucket first"),
        ("s3://key:hush@bucket/lake", plain, "a lake is wanted"),
        ("s3://bucket/lake?signature=hush", plain, "has a ?"),
        ("ftp://hush/lake", plain, "s3://BUCKET/FOLDER"),
    ] {
        let failed = bucket.command(&["status", url]).env(name, value).run().fails_with(&[words]);
        assert!(!failed.stderr.contains("hush") && bucket.proxy.take().len() <= 1, "{failed:?}");
    }
}

#[test]
fn a_google_key_that_cannot_be_read_is_not_shown() {
    let bucket = Bucket::google();
    let failed =
        bucket.command(&["status", &bucket.lake()]).env("GOOGLE_SERVICE_ACCOUNT_KEY", "\"hush\"").run();
    assert!(!failed.fails_with(&["not the JSON of a service account"]).stderr.contains("hush"));
}
