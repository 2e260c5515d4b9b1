//! How the cost of a decision, and of loading, grows with the policy. `docs/operations/performance.md` has the figures.
#![allow(clippy::unwrap_used)]

use std::fmt::Write;
use std::hint::black_box;
use std::process::Command;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use scopegate::{Caller, Rules};
use tempfile::NamedTempFile;

/// The binary's allocator.
#[global_allocator]
static ALLOCATOR: rustfs_mimalloc::MiMalloc = rustfs_mimalloc::MiMalloc;

const USERS_PER_ROLE: usize = 10;
/// Makes this program load the config that the variable names, and print its own peak memory.
const LOAD_ONLY: &str = "SCOPEGATE_BENCH_LOAD";

fn main() {
    if let Some(path) = std::env::var_os(LOAD_ONLY) {
        black_box(Rules::load(path).unwrap());
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        return println!("{}", status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim());
    }
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3))
        .configure_from_args();
    decide(&mut criterion);
    load(&mut criterion);
    criterion.final_summary();
}

/// Each caller asks in turn. Half of the questions are allowed.
fn decide(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decide");
    for (roles, callers) in [(10, 100), (10, 100_000), (10_000, 100), (10_000, 1_000), (10_000, 100_000)] {
        let rules = Rules::load(policy(roles)).unwrap();
        let questions: Vec<_> = (0..callers)
            .map(|turn| {
                // A prime stride visits every user once, and never two neighbours in a row.
                let user = turn * 7919 % (roles * USERS_PER_ROLE);
                let (role, is_allowed) = (user / USERS_PER_ROLE, turn % 2 == 0);
                let team = if is_allowed { role } else { (role + 1) % roles };
                let caller = Caller::new(format!("user{user:06}")).group(format!("group{role:05}"));
                let resource = format!("report:{team:05}:weekly");
                assert_eq!(rules.allows("a", &caller, "write:reports", Some(&resource)), is_allowed);
                (caller, resource)
            })
            .collect();
        let mut questions = questions.iter().cycle();
        group.bench_function(BenchmarkId::new(format!("{roles} roles"), format!("{callers} callers")), |bencher| {
            bencher.iter(|| {
                let (caller, resource) = questions.next().unwrap();
                rules.allows("a", caller, black_box("write:reports"), Some(resource))
            });
        });
    }
    group.finish();
}

/// From the file to a policy that is ready. Memory is taken in a new process, which has loaded nothing else.
fn load(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("load");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    for roles in [1_000, 3_000, 10_000] {
        let file = policy(roles);
        let child = Command::new(std::env::current_exe().unwrap()).env(LOAD_ONLY, file.path()).output().unwrap();
        assert!(child.status.success());
        let (size, peak) = (file.as_file().metadata().unwrap().len(), String::from_utf8(child.stdout).unwrap());
        println!("load/{roles} roles: a file of {size} bytes, peak memory {}", peak.trim());
        group.throughput(Throughput::Elements(roles as u64));
        group.bench_function(format!("{roles} roles"), |bencher| bencher.iter(|| Rules::load(&file).unwrap()));
    }
    group.finish();
}

/// Each role has ten users, a group, a shared parent, a refusal, two plain grants and one on its team's resources.
fn policy(roles: usize) -> NamedTempFile {
    let mut text = String::from(
        "[apis.a]\nimplied_by = { 'read:*' = ['write:*'] }\nparent_rules = { 'report:{team}:*' = 'team:{team}' }\n\
         [apis.a.roles.staff]\ngrant = ['read:status']\n",
    );
    for role in 0..roles {
        let users: Vec<_> = (0..USERS_PER_ROLE).map(|n| format!("user{:06}", role * USERS_PER_ROLE + n)).collect();
        writeln!(
            text,
            "[apis.a.roles.role{role:05}]\nparent = 'staff'\nusers = {users:?}\ngroups = ['group{role:05}']\n\
             grant = ['read:alerts', 'write:queue{role:05}', {{ permissions = ['write:reports'], on = ['team:{role:05}'] }}]\n\
             refuse = ['admin:*']"
        )
        .unwrap();
    }
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}
