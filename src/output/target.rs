//! What `OUT` means, and how its files appear whole or not at all.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use parquet::file::metadata::ParquetMetaData;

use super::bucket::{BucketPlace, Uploads};
use super::holds_rows::{holds_rows, is_from_slot};
use super::manifest::{self, Manifest, NAME, OutputFile, SeriesOwner};
use super::stage::Stage;
use super::{Destination, Format, Style};
use crate::model::{Context, Error, Result, Stop, TableName, UniqueNames, path_component};
use crate::store::{EagerFile, ObjectWriter, Store, parent};

#[derive(Clone, Debug)]
enum Place {
    Stdout,
    /// A named pipe or a device, which cannot be renamed into place.
    Device(PathBuf),
    File(PathBuf),
    Folder(PathBuf),
    Bucket(BucketPlace),
}

impl Place {
    fn is_folder(&self) -> bool {
        matches!(self, Self::Folder(_) | Self::Bucket(BucketPlace { file: None, .. }))
    }
}

/// A command's OUT, with the format to write there.
#[derive(Clone, Debug)]
pub struct Target {
    place: Place,
    /// Whose changes are added to that folder.
    owner: Option<SeriesOwner>,
    pub style: Style,
}

impl Target {
    pub fn new(
        out: &Path,
        format: Option<Format>,
        batch_rows: Option<usize>,
        max_file_bytes: Option<u64>,
        stop: &Stop,
    ) -> Result<Self> {
        let shown = out.display();
        let extension = out.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
        let implied = Format::from_extension(extension);
        let like_a_file = implied.is_some()
            || (matches!(extension.len(), 2..=4) && extension.bytes().all(|byte| byte.is_ascii_lowercase()));
        let place = match fs::metadata(out) {
            _ if out == Path::new("-") => Place::Stdout,
            _ if shown.to_string().contains("://") => Place::Bucket(
                BucketPlace::new(&shown.to_string(), like_a_file, stop).context(|| "cannot use OUT")?,
            ),
            Ok(found) if found.is_dir() => Place::Folder(out.into()),
            Ok(found) if !found.is_file() => Place::Device(out.into()),
            // Through a link, the file that it leads to is replaced.
            Ok(_) => Place::File(fs::canonicalize(out).context(|| format!("cannot write {shown}"))?),
            Err(_) if like_a_file && !shown.to_string().ends_with('/') => Place::File(out.into()),
            Err(_) => Place::Folder(out.into()),
        };
        let owner = match &place {
            Place::Folder(folder) => manifest::check_folder(folder)?,
            Place::Bucket(place) => place.check().context(|| "cannot use OUT")?,
            Place::File(path) if path.exists() => {
                manifest::owner_of_file(&file_name(path), || fs::read(parent(path).join(NAME)).ok())
            }
            _ => None,
        };
        let format = match (&place, format, implied) {
            (Place::File(_) | Place::Bucket(_), Some(format), Some(implied))
                if !place.is_folder() && format.extension() != implied.extension() =>
            {
                return Err(Error::usage(format!("--format does not agree with the name {shown}"))
                    .hint(format!("End the name in .{}, or leave --format out.", format.extension())));
            }
            (_, Some(format), _) => format,
            (Place::Folder(_) | Place::Bucket(BucketPlace { file: None, .. }), ..) => Format::Parquet,
            (_, _, Some(implied)) => implied,
            (Place::Stdout | Place::Device(_), ..) => Format::Arrow,
            (Place::File(_) | Place::Bucket(_), ..) => {
                return Err(Error::usage(format!("the name {shown} does not tell a format")).hint(
                    "End it in .parquet, .arrow, .csv or .jsonl, pass --format, or end it in / for a folder.",
                ));
            }
        };
        if max_file_bytes.is_some() && !place.is_folder() {
            return Err(Error::usage(format!("--max-file-size makes several files, and {shown} is one"))
                .hint("Give a folder as OUT."));
        }
        let pipe = matches!(place, Place::Stdout | Place::Device(_));
        Ok(Self {
            place,
            owner,
            style: Style { format, batch_rows, max_file_bytes, pipe, counts_nulls: false },
        })
    }

    /// For a follower: see [`Store::wait_out_outages`].
    pub fn wait_out_outages(&self) {
        if let Place::Bucket(place) = &self.place {
            place.store.wait_out_outages();
        }
    }

    pub fn is_terminal(&self) -> bool {
        matches!(self.place, Place::Stdout) && io::IsTerminal::is_terminal(&io::stdout())
    }

    pub fn is_folder(&self) -> bool {
        self.place.is_folder()
    }

    /// Whether this is a folder that changes have been added to.
    pub fn is_series(&self) -> bool {
        self.is_folder() && self.owner.is_some()
    }

    /// `None` unless this is a folder.
    pub fn folder_store(&self) -> Option<Store> {
        match &self.place {
            Place::Folder(path) => Some(Store::new(path)),
            Place::Bucket(BucketPlace { store, file: None }) => Some(store.clone()),
            _ => None,
        }
    }

    /// One file of this folder, as a target of its own. `None` unless this is a folder.
    pub fn file_in_folder(&self, name: &str) -> Option<Self> {
        let store = self.folder_store()?;
        let place = match &self.place {
            Place::Folder(path) => Place::File(path.join(name)),
            _ => Place::Bucket(BucketPlace { store, file: Some(name.to_owned()) }),
        };
        Some(Self { place, owner: None, style: Style { max_file_bytes: None, ..self.style } })
    }

    /// Standard output, if that is a file, which can be synced.
    pub fn redirected_file(&self) -> Option<File> {
        let file = std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().ok().map(File::from)?;
        (matches!(self.place, Place::Stdout) && file.metadata().ok()?.is_file()).then_some(file)
    }

    /// Whether what has been written but not published costs nothing to take back.
    pub fn is_staged_locally(&self) -> bool {
        matches!(self.place, Place::File(_) | Place::Folder(_))
    }

    /// Only a folder holds several tables.
    pub fn check_room(&self, tables: &[&TableName]) -> Result<()> {
        if tables.len() <= 1 || self.place.is_folder() {
            return Ok(());
        }
        let some: Vec<String> = tables.iter().take(4).map(ToString::to_string).collect();
        let more = if tables.len() > some.len() { ", …" } else { "" };
        Err(Error::usage(format!(
            "{} tables are selected ({}{more}), and {self} holds one",
            tables.len(),
            some.join(", ")
        ))
        .hint("Choose one with -t, or give a folder as OUT."))
    }

    /// Whether this is one file that exists, and is not known to be empty of rows.
    pub fn is_file_with_rows(&self) -> Result<bool> {
        self.single_file().map_or(Ok(false), |(store, name)| holds_rows(&store, &name, self.style.format))
    }

    /// For any command but a slot's own, which has `--overwrite`.
    pub fn refuse_replacing_slot_changes(&self) -> Result<()> {
        let Some((store, name)) = self.single_file() else { return Ok(()) };
        // A file that cannot be read is not for us to judge.
        let is_from_slot =
            store.exists(&name)? && is_from_slot(&store, &name, self.style.format).unwrap_or(false);
        if is_from_slot && self.is_file_with_rows()? {
            return Err(Error::refused(format!(
                "{self} holds changes of the slot that wrote it, which cannot give them again"
            ))
            .hint("Give another OUT, or remove the file once they have been taken."));
        }
        Ok(())
    }

    fn single_file(&self) -> Option<(Store, String)> {
        match &self.place {
            Place::File(path) => Some((Store::new(parent(path)), file_name(path))),
            Place::Bucket(BucketPlace { store, file: Some(name) }) => Some((store.clone(), name.clone())),
            _ => None,
        }
    }

    pub fn stage(&self) -> Result<Staging> {
        manifest::refuse_series_folder(self, self.owner.as_ref())?;
        self.stage_addition()
    }

    /// For files that replace nothing in a folder.
    pub fn stage_addition(&self) -> Result<Staging> {
        let folder = match &self.place {
            Place::Stdout | Place::Device(_) | Place::Bucket(_) => None,
            Place::File(path) => Some(parent(path)),
            Place::Folder(path) => Some(path.as_path()),
        };
        let folder = folder.map(Stage::new).transpose().context(|| format!("cannot write {self}"))?;
        Ok(Staging {
            target: self.clone(),
            folder,
            uploads: Uploads::default(),
            names: UniqueNames::default(),
        })
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.place {
            Place::Stdout => f.write_str("standard output"),
            Place::Device(path) | Place::File(path) | Place::Folder(path) => path.display().fmt(f),
            Place::Bucket(place) => place.fmt(f),
        }
    }
}

/// How the names of a table's files begin.
pub fn file_stem(name: &TableName) -> String {
    let parts = [&name.schema, &name.table].into_iter().filter(|part| !part.is_empty());
    parts.map(|part| path_component(part)).collect::<Vec<_>>().join(".")
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Output that nobody sees until it is published.
pub struct Staging {
    target: Target,
    folder: Option<Stage>,
    uploads: Uploads,
    names: UniqueNames,
}

impl Staging {
    /// A name without a schema is that of a query.
    pub fn files(&mut self, name: &TableName) -> Files {
        self.marked_files(name, "")
    }

    /// `mark` follows the table's name.
    pub fn marked_files(&mut self, name: &TableName, mark: &str) -> Files {
        let stem = file_stem(name);
        let folder = self.folder.as_ref().map(|stage| stage.path().to_owned());
        Files {
            target: self.target.clone(),
            folder,
            uploads: self.uploads.clone(),
            stem: self.names.claim(&format!("{stem}{mark}")),
            written: Vec::new(),
            started: false,
        }
    }

    /// Puts the `added` files into the folder, beside those that it has.
    pub fn add_files(&self, added: &Manifest) -> Result<()> {
        match (&self.target.place, &self.folder) {
            (Place::Bucket(place), _) => place.complete(&self.uploads, added),
            (_, Some(stage)) => {
                stage.add_files(added, &HashMap::new()).context(|| format!("cannot write {}", self.target))
            }
            _ => Ok(()),
        }
    }

    /// Replaces the folder's manifest, and nothing else.
    pub fn put_manifest(&self, manifest: &Manifest) -> Result<()> {
        let json = manifest.to_json()?;
        match (&self.target.place, &self.folder) {
            (Place::Bucket(place), _) => place.store.put(NAME, &json),
            (_, Some(stage)) => {
                stage.put(NAME, &json, None).context(|| format!("cannot write {}", self.target))
            }
            _ => Ok(()),
        }
    }

    pub fn publish(self, manifest: &Manifest) -> Result<()> {
        let failed = || format!("cannot write {}", self.target);
        match (&self.target.place, &self.folder, manifest.files().next()) {
            (Place::Bucket(place), ..) => place.publish(&self.uploads, manifest),
            (Place::Folder(_), Some(stage), _) => stage.replace_tables(manifest).context(failed),
            (Place::File(path), Some(stage), Some(file)) => {
                stage.replace_file(&file.path, path).context(failed)
            }
            _ => Ok(()),
        }
    }
}

/// The files of one table in a [`Staging`].
#[derive(Clone)]
pub struct Files {
    target: Target,
    folder: Option<PathBuf>,
    uploads: Uploads,
    stem: String,
    pub written: Vec<OutputFile>,
    /// Whether any byte has been written.
    pub started: bool,
}

impl Files {
    fn name(&self) -> String {
        let Style { format, max_file_bytes, .. } = self.target.style;
        match max_file_bytes {
            Some(_) => format!("{}.{:05}.{}", self.stem, self.written.len() + 1, format.extension()),
            None => format!("{}.{}", self.stem, format.extension()),
        }
    }
}

/// One open file, upload or pipe.
pub struct FileWriter {
    body: Body,
    bytes: u64,
}

enum Body {
    File(BufWriter<EagerFile>),
    Upload(ObjectWriter),
    Closed,
}

impl Write for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match &mut self.body {
            Body::File(file) => file.write(bytes),
            Body::Upload(upload) => upload.write(bytes),
            Body::Closed => Ok(0),
        };
        written.inspect(|&written| self.bytes += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Body::File(file) = &mut self.body { file.flush() } else { Ok(()) }
    }
}

impl Destination for Files {
    type Writer = FileWriter;

    fn create(&mut self) -> Result<FileWriter> {
        self.started = true;
        let file = match (&self.folder, &self.target.place) {
            (_, Place::Bucket(place)) => {
                return Ok(FileWriter { body: Body::Upload(place.create(&self.name())?), bytes: 0 });
            }
            (Some(folder), _) => File::create(folder.join(self.name())),
            (None, Place::Device(path)) => File::options().write(true).open(path),
            // Not through `Stdout`, which looks for line ends in everything.
            (None, _) => std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().map(File::from),
        };
        let file = file.context(|| format!("cannot write {}", self.target))?;
        Ok(FileWriter {
            body: Body::File(BufWriter::with_capacity(
                256 << 10,
                EagerFile::new(file, self.folder.is_some()),
            )),
            bytes: 0,
        })
    }

    fn close(&mut self, writer: &mut FileWriter, rows: u64, _: Option<ParquetMetaData>) -> Result<()> {
        writer.flush()?;
        match std::mem::replace(&mut writer.body, Body::Closed) {
            Body::File(mut file) => file.get_mut().sync()?,
            Body::Upload(mut upload) => {
                upload.send_all()?;
                self.uploads.lock().insert(self.name(), upload);
            }
            Body::Closed => {}
        }
        self.written.push(OutputFile { path: self.name(), rows, bytes: writer.bytes });
        Ok(())
    }
}
