//! Links each record to the one before it.
//!
//! A line ends in `,"chain":{"id":…,"seq":…,"prev":…,"hash":…}}}`. The hash is over the line's bytes up to the comma
//! before `"hash"`. With a secret it is an HMAC, and is called `"hmac"`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::{constant_time, hmac};
use memchr::memmem;
use serde::{Deserialize, Serialize};

use super::new_id;
use crate::source::{hex, write_atomically};

const OPENING: &[u8] = br#","chain":"#;
/// No link is longer, so none is looked for further from the end of a line.
const MAX_LINK_BYTES: usize = 320;

/// The keys of a keyed chain. The first signs, and the others only verify what they once signed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Secrets(Vec<hmac::Key>);

/// The newest record of a chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Head {
    /// Sorts by the time at which the chain began.
    pub(crate) id: String,
    pub(crate) seq: u64,
    pub(crate) hash: String,
}

/// The link of a line that was read.
#[derive(Debug, Deserialize)]
pub(super) struct Link<'a> {
    pub(super) id: &'a str,
    pub(super) seq: u64,
    /// The record was the first of its file, so a file may begin with it.
    #[serde(default)]
    pub(super) first: bool,
    pub(super) prev: &'a str,
    hash: Option<&'a str>,
    hmac: Option<&'a str>,
    #[serde(skip)]
    covered: &'a [u8],
}

impl Secrets {
    pub(crate) fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Self {
        Self(secrets.into_iter().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Head {
    /// What stands before the first record of a new chain.
    pub(super) fn start() -> Self {
        let id = new_id().into_bytes();
        Self { id: hex(&[&id[..6], &id[12..]].concat()), seq: 0, hash: String::new() }
    }

    /// Appends `record`, which ends in `}}`, as the next line of the chain.
    pub(super) fn link(&mut self, record: &[u8], is_first: bool, secrets: &Secrets, out: &mut Vec<u8>) {
        let start = out.len();
        self.seq += 1;
        out.extend_from_slice(record.strip_suffix(b"}}").unwrap_or(record));
        out.extend_from_slice(OPENING);
        let first = if is_first { r#","first":true"# } else { "" };
        let _ = write!(out, r#"{{"id":"{}","seq":{}{first},"prev":"{}""#, self.id, self.seq, self.hash);
        let covered = out.get(start..).unwrap_or_default();
        let name;
        (name, self.hash) = match secrets.0.first() {
            Some(key) => (r#","hmac":""#, hex(hmac::sign(key, covered).as_ref())),
            None => (r#","hash":""#, hex(digest(&SHA256, covered).as_ref())),
        };
        for piece in [name, &self.hash, "\"}}}\n"] {
            out.extend_from_slice(piece.as_bytes());
        }
    }

    /// Of two heads, the one to go on from. A file that was cut must not take the chain back with it.
    pub(super) fn newer(known: Option<Self>, found: Option<Self>) -> Option<Self> {
        match (known, found) {
            (Some(known), Some(found)) if known.id == found.id && known.seq > found.seq => Some(known),
            (known, found) => found.or(known),
        }
    }

    pub(super) fn load(path: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }

    pub(super) fn save(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let text = serde_json::json!({ "format": 1, "id": self.id, "seq": self.seq, "hash": self.hash });
        write_atomically(path, format!("{text}\n").as_bytes())
    }
}

impl<'a> Link<'a> {
    /// `line` has no line end.
    pub(super) fn of(line: &'a [u8]) -> Option<Self> {
        let end = line.get(line.len().saturating_sub(MAX_LINK_BYTES)..)?.strip_suffix(b"}}")?;
        let link: Self = serde_json::from_slice(end.get(memmem::rfind(end, OPENING)? + OPENING.len()..)?).ok()?;
        let (name, hash) = match (link.hash, link.hmac) {
            (Some(hash), None) => (br#","hash":""#, hash),
            (None, Some(hash)) => (br#","hmac":""#, hash),
            _ => return None,
        };
        let covered = line.strip_suffix(b"\"}}}")?.strip_suffix(hash.as_bytes())?.strip_suffix(name)?;
        let is_plain = |text: &str| text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        (is_plain(link.id) && is_plain(hash) && (1..1 << 62).contains(&link.seq)).then_some(Self { covered, ..link })
    }

    pub(super) fn head(&self) -> Head {
        Head { id: self.id.into(), seq: self.seq, hash: self.hash().into() }
    }

    pub(super) fn hash(&self) -> &'a str {
        self.hash.or(self.hmac).unwrap_or_default()
    }

    pub(super) fn is_keyed(&self) -> bool {
        self.hmac.is_some()
    }

    /// Whether the line is as it was written.
    pub(super) fn is_intact(&self, secrets: &Secrets) -> bool {
        let is = |bytes: &[u8]| constant_time::verify_slices_are_equal(hex(bytes).as_bytes(), self.hash().as_bytes());
        match self.is_keyed() {
            true => secrets.0.iter().any(|key| is(hmac::sign(key, self.covered).as_ref()).is_ok()),
            false => is(digest(&SHA256, self.covered).as_ref()).is_ok(),
        }
    }
}

/// Names the remains of writes that were cut off, in the record that follows them.
pub(super) fn torn_digest(remains: &[u8]) -> String {
    let bare: Vec<_> = remains.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    hex(digest(&SHA256, &bare).as_ref())
}
