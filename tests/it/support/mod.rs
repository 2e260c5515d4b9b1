//! What the tests share.

mod project;
mod table;

pub use project::{Project, Run, data};
pub use table::{DecisionTable, rows};
