//! Questions about a policy and about what it has decided. A request is judged by [`crate::authorize`], as in the proxy.
//! The commands and the console only print the answers.

mod access;
mod access_table;
mod answer;
mod candidate;
mod combinations;
mod comparable;
mod credentials;
mod diff;
mod directory;
mod forms;
mod history;
mod identity;
mod placeholders;
mod probes;
mod question;
mod recorded;
mod replay;
mod search;
mod subtree;
mod suggest;
mod target;
mod tenants;
mod token;
mod visible_rows;
mod who;

pub(crate) use access::{Extent, samples};
pub(crate) use access_table::{AccessTable, TableFormat};
pub(crate) use answer::{Answer, Decision, Needs};
pub(crate) use candidate::{CandidateRecords, CandidateReport};
pub(crate) use credentials::Credentials;
pub(crate) use credentials::accepts_key;
pub(crate) use diff::{ChangeKind, Difference, Summary, diff};
pub(crate) use directory::{Directory, Visible, WhoCan};
pub(crate) use identity::{Identity, typed_list};
pub(crate) use probes::placeholder_caller;
pub(crate) use question::{Question, pick_api};
pub(crate) use recorded::{Explained, question_of};
pub(crate) use replay::{Change, Replay};
pub(crate) use search::{RecordFormat, RecordWriter, Search, csv_row, is_backwards, parse_time_range};
pub(crate) use subtree::{Subtree, WILDCARD_SAMPLE, with_also_needed};
pub(crate) use suggest::Usage;
pub(crate) use target::{RequestLine, is_target};
pub(crate) use token::TokenReport;
pub(crate) use who::{Grantee, who, why_nobody};
