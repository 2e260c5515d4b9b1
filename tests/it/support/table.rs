//! Tables of verdicts that the real systems gave. `tests/data/README.md` describes them.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use super::{Project, data};

pub struct DecisionTable {
    pub cells: Vec<Cell>,
}

pub struct Cell {
    /// The row's question as written, such as `GET /alerts`.
    pub row: String,
    pub caller: String,
    pub question: Value,
    pub allowed: bool,
}

/// The rows of a tab-separated file under `tests/data`, by column name.
pub fn rows(file: &str) -> Vec<BTreeMap<String, String>> {
    let text = fs::read_to_string(data(file)).unwrap();
    let mut lines = text.lines().map(|line| line.split('\t').map(String::from));
    let header: Vec<_> = lines.next().unwrap().collect();
    lines.map(|cells| header.iter().cloned().zip(cells.chain(std::iter::repeat(String::new()))).collect()).collect()
}

impl DecisionTable {
    /// Reads `tests/data/SYSTEM/FILE` with the callers and objects beside it.
    pub fn load(system: &str, file: &str) -> Self {
        let json = |name| {
            fs::read(data(&format!("{system}/{name}")))
                .map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap())
        };
        let (callers, objects) = (json("callers.json"), json("objects.json"));
        let mut cells = Vec::new();
        for row in rows(&format!("{system}/{file}")) {
            let asked: Vec<_> =
                row.iter().filter(|(column, value)| !column.starts_with('@') && !value.is_empty()).collect();
            for (caller, verdict) in
                row.iter().filter_map(|(column, verdict)| Some((column.strip_prefix('@')?, verdict)))
            {
                let mut question = json!({ "caller": callers.get(caller).unwrap() });
                for (column, value) in &asked {
                    question[column] =
                        if *column == "object" { objects.get(value).unwrap().clone() } else { json!(value) };
                }
                let row = asked.iter().map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(" ");
                if verdict != "-" {
                    cells.push(Cell { row, caller: caller.into(), question, allowed: verdict == "1" });
                }
            }
        }
        assert!(cells.iter().any(|cell| cell.allowed) && cells.iter().any(|cell| !cell.allowed));
        Self { cells }
    }

    /// The cells that `explain --batch` decides otherwise, each as `ROW @CALLER: DECISION`, sorted.
    pub fn differences(&self, project: &Project) -> Vec<String> {
        let answers = project.ask(&self.cells.iter().map(|cell| cell.question.clone()).collect::<Vec<_>>());
        let differing =
            self.cells.iter().zip(&answers).filter(|(cell, answer)| cell.allowed != (answer["decision"] == "allow"));
        let mut lines: Vec<_> = differing
            .map(|(cell, answer)| format!("{} @{}: {}", cell.row, cell.caller, answer["decision"].as_str().unwrap()))
            .collect();
        lines.sort();
        lines
    }
}
