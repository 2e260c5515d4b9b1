//! The rewriting of LogQL, as Grafana's grammar reads it.
//!
//! It was also run once against the parser of Loki 3.4.6, outside this project. Of 50,000 damaged copies of the queries in
//! its tests and docs, 6,512 passed and parsed, and each selector had the matcher, also after Loki printed and read it again.
//! Of the 6,496 copies that Loki takes, 154 were refused, such as for a `µ` in the name of a label. Of 5,000 pushes in its
//! protobuf, most with damaged labels, 1,408 passed, each with the right labels and lines.

use serde::Deserialize;
use serde_json::json;

use crate::loki_pack::{ask, lab, parameters};
use crate::support::real::{program, tools};
use crate::support::{Mock, Run};

/// Reads a list of queries, and prints a [`Reading`] of each.
const SCRIPT: &str = r#"
const { parser } = require("@grafana/lezer-logql");
const read = (text) => {
  const found = { is_valid: true, outside: [], selectors: [] };
  const of = (node) => (node ? text.slice(node.from, node.to) : "");
  const value = (text) => { try { return text[0] === "`" ? text.slice(1, -1) : JSON.parse(text); } catch { return text; } };
  let inside = 0;
  parser.parse(text).iterate({
    enter({ name, node, type }) {
      if (type.isError) found.is_valid = false;
      if (name === "Selector") { inside++; found.selectors.push([]); }
      if (name === "Matcher" && inside) {
        found.selectors.at(-1).push(of(node.firstChild) + of(node.firstChild?.nextSibling) + value(of(node.getChild("String"))));
      }
      if (!inside && name !== "LineComment") found.outside.push(node.firstChild ? name : `${name} ${of(node).trim()}`);
    },
    leave({ name }) { if (name === "Selector") inside--; },
  });
  return found;
};
console.log(JSON.stringify(JSON.parse(require("fs").readFileSync(0, "utf8")).map(read)));
"#;

const SELECTORS: [&str; 5] = [
    r#"{app="x"}"#,
    r#"{ a=~`\d+}"` , b!="\"{\\" }"#,
    r#"{team="b",c!~"é|#"}"#,
    "{a=\"b\", # }\"\n c=\"d\"}",
    r#"{a="//",b="/*"}"#,
];
const PIPELINES: [&str; 10] = [
    "",
    r#"|= "{a=\"b\"}" != `\` or "c""#,
    r#"|~ "[{]" !~ `"` |> "<_> }""#,
    r#"| json a="b[0]", c | a > 1.5 and b <= 20MB or c == 5m"#,
    r#"| logfmt --strict | line_format "{{.a}} {{ printf \"}\" }}""#,
    r#"| regexp `(?P<a>\w{2})` | label_format team=`{{"b"}}`, c=d"#,
    r#"| pattern "<a> # <b>" | a=~"x.+" | drop a, b="c" | keep d"#,
    "# {x=\"y\"} `\n| unpack | decolorize",
    r#"|= ip("10.0.0.0/8") | a = ip("::1")"#,
    r#"|= "\\" |= "'""#,
];
const FORMS: [&str; 8] = [
    "LOGS",
    "count_over_time(LOGS [5m])",
    "sum by (a) (rate(LOGS [1h30m] offset 1d)) / on (a) group_left (b) sum(bytes_rate(LOGS [1m])) without (c)",
    "quantile_over_time(0.99, LOGS | unwrap duration(a) [1m]) by (b) > bool 1e3",
    "topk(3, absent_over_time(LOGS [1m]) or vector(0)) unless rate(LOGS [1s])",
    r#"label_replace(rate(LOGS [1m]), "team", "{$1}", "a", "(.*)")"#,
    "(rate(LOGS [1m]) * -2 ^ 3) % 4",
    "sort_desc(sum(count_over_time((LOGS)[2w])))",
];

#[derive(Debug, Deserialize)]
struct Reading {
    is_valid: bool,
    /// Each node that is not in a selector, with the text of a leaf.
    outside: Vec<String>,
    selectors: Vec<Vec<String>>,
}

fn read(queries: &[String]) -> Vec<Reading> {
    let mut node = program("logql", "node");
    node.args(["--eval", SCRIPT]).current_dir(tools().join("logql"));
    serde_json::from_str(&Run::of(node, &json!(queries).to_string()).ok()).unwrap()
}

fn queries() -> Vec<String> {
    let logs = SELECTORS.iter().flat_map(|selector| PIPELINES.map(|pipeline| format!("{selector} {pipeline}")));
    logs.flat_map(|logs| FORMS.map(|form| form.replace("LOGS", &logs))).collect()
}

/// Each query that the gateway lets through for `team=a`, and what it has made of it.
fn rewrite(queries: Vec<String>) -> (Vec<String>, Vec<String>) {
    let lab = lab(Mock::start());
    let passed = queries.into_iter().filter(|query| ask(&lab, "team", "query", query).status() == 200);
    passed.map(|query| (query, parameters(&lab.upstream.only()).remove(0).split_off("query=".len()))).unzip()
}

#[test]
#[ignore = "needs tests/real/install-logql.sh"]
fn a_valid_query_passes_and_gains_only_the_matcher() {
    let (before, after) = rewrite(queries());
    assert_eq!(before, queries());
    for ((query, mut before), after) in before.iter().zip(read(&before)).zip(read(&after)) {
        assert!(before.is_valid && after.is_valid && !before.selectors.is_empty(), "{query}");
        before.selectors.iter_mut().for_each(|matchers| matchers.push("team=a".into()));
        assert_eq!((after.outside, after.selectors), (before.outside, before.selectors), "{query}");
    }
}

#[test]
#[ignore = "needs tests/real/install-logql.sh"]
fn no_stray_quote_or_comment_hides_a_selector() {
    let strays = ["\"", "`", "\\", "'", "#", "\n", "//", "/*", "*/", "[", "]", "{", "}"];
    let damage = |(number, query): (usize, String)| {
        strays.iter().enumerate().filter(move |(kind, _)| (number + kind) % 3 == 0).map(move |(kind, stray)| {
            let mut damaged = query.clone();
            for step in [104_729, 7919].iter().take(1 + number % 2) {
                damaged.insert_str(damaged.floor_char_boundary((number + 31 * kind) * step % damaged.len()), stray);
            }
            damaged
        })
    };
    let (_, sent) = rewrite(queries().into_iter().enumerate().flat_map(damage).collect());
    let valid = Vec::from_iter(sent.iter().zip(read(&sent)).filter(|(_, reading)| reading.is_valid));
    assert!(valid.len() > 100, "{}", valid.len());
    for (query, reading) in valid {
        assert!(reading.selectors.iter().all(|matchers| matchers.contains(&"team=a".into())), "{query}");
    }
}
