//! Commands that root runs in a folder of the gateway's user.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

use crate::support::Project;

const OWNER: u32 = 12345;

#[test]
#[ignore = "needs root"]
fn the_files_that_root_makes_belong_to_the_folders_owner() {
    let project = Project::new("keys.file = 'keys.toml'\naudit.file = 'audit.jsonl'\n[apis.a]\npack = 'prometheus'\n");
    for name in ["", "scopegate.toml"] {
        chown(project.path(name), Some(OWNER), None).unwrap();
    }
    for line in ["key create --user ann", "role assign viewer --user ann", "revoke user eve"] {
        project.run(&Vec::from_iter(line.split(' '))).ok();
    }
    let files = Vec::from_iter(fs::read_dir(project.path("")).unwrap().map(Result::unwrap));
    assert!(files.iter().any(|file| file.file_name() == "keys.toml.lock"), "{files:?}");
    for file in files {
        assert_eq!(file.metadata().unwrap().uid(), OWNER, "{file:?}");
    }
}
