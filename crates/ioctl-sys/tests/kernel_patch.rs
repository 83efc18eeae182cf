//! Tests of `kernel-patch/`: its ioctl is this crate's, and `apply` is safe.
//!
//! `apply` runs with the real patches on trees of numbered lines, with hash
//! lists made for those trees.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::mem::offset_of;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::UNIX_EPOCH;

use gpuprio_ioctl_sys::{PARK, PARK_ALL_BUT, PARK_MAX_TGIDS, PARK_VERSION, ParkArgs};
use tempfile::TempDir;

const RELEASES: [&str; 2] = ["r35", "r36"];
const SCHED: &str = "drivers/gpu/nvgpu/os/linux/sched.c";
const UAPI: &str = "include/uapi/linux/nvgpu.h";
const RUNLIST: &str = "drivers/gpu/nvgpu/common/fifo/runlist.c";

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../kernel-patch").join(name)
}

/// Lines that go in after line `after` of the stock file.
struct Hunk {
    after: usize,
    lines: Vec<String>,
}

/// The hunks of each file. Panics on a context line or a removed line.
fn hunks(release: &str) -> BTreeMap<String, Vec<Hunk>> {
    let text = fs::read_to_string(shipped(&format!("{release}.patch"))).unwrap();
    let mut lines = text.lines().skip_while(|line| !line.starts_with("--- ")).peekable();
    let mut files = BTreeMap::new();
    while let Some(line) = lines.next() {
        let path = line.strip_prefix("--- a/").unwrap_or_else(|| panic!("stray line {line:?}"));
        assert_eq!(lines.next().unwrap(), format!("+++ b/{path}"));
        let mut hunks = Vec::new();
        let mut shift = 0;
        while let Some(header) = lines.next_if(|line| line.starts_with("@@ -")) {
            let after: usize = header[4..].split(',').next().unwrap().parse().unwrap();
            let added = std::iter::from_fn(|| lines.next_if(|line| line.starts_with('+')));
            let added: Vec<_> = added.map(|line| format!("{}\n", &line[1..])).collect();
            assert_eq!(header, format!("@@ -{after},0 +{},{} @@", after + shift + 1, added.len()));
            shift += added.len();
            hunks.push(Hunk { after, lines: added });
        }
        files.insert(path.to_owned(), hunks);
    }
    files
}

fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_patches_define_the_ioctl_of_this_crate() {
    let args = ParkArgs::NOBODY;
    let mut facts = vec![
        ("NVGPU_SCHED_IOCTL_PARK".to_owned(), PARK as usize),
        ("NVGPU_SCHED_PARK_VERSION".to_owned(), PARK_VERSION as usize),
        ("NVGPU_SCHED_PARK_ALL_BUT".to_owned(), PARK_ALL_BUT as usize),
        ("NVGPU_SCHED_PARK_MAX_TGIDS".to_owned(), PARK_MAX_TGIDS),
        ("NVGPU_SCHED_IOCTL_PARK_REVISION".to_owned(), 0x8004_53c1),
        ("NVGPU_SCHED_PARK_REVISION".to_owned(), 2),
        ("sizeof(args)".to_owned(), size_of::<ParkArgs>()),
        ("__alignof__(args)".to_owned(), align_of::<ParkArgs>()),
        ("_Generic(args.tgids[0], __s32: 1, default: 0)".to_owned(), 1),
        ("_Generic(args.count, __u32: 1, default: 0)".to_owned(), 1),
    ];
    for (field, offset, size) in [
        ("version", offset_of!(ParkArgs, version), size_of_val(&args.version)),
        ("flags", offset_of!(ParkArgs, flags), size_of_val(&args.flags)),
        ("count", offset_of!(ParkArgs, count), size_of_val(&args.count)),
        ("reserved", offset_of!(ParkArgs, reserved), size_of_val(&args.reserved)),
        ("tgids", offset_of!(ParkArgs, tgids), size_of_val(&args.tgids)),
    ] {
        facts.push((format!("offsetof(struct nvgpu_sched_park_args, {field})"), offset));
        facts.push((format!("sizeof(args.{field})"), size));
    }
    for release in RELEASES {
        let mut source =
            "#include <stddef.h>\n#include <linux/ioctl.h>\n#include <linux/types.h>\n".to_owned();
        source.extend(hunks(release)[UAPI].iter().flat_map(|hunk| hunk.lines.clone()));
        source += "struct nvgpu_sched_park_args args;\n";
        for (expression, value) in &facts {
            source += &format!("_Static_assert({expression} == {value}, \"{release}\");\n");
        }
        let dir = TempDir::new().unwrap();
        let file = dir.path().join("check.c");
        fs::write(&file, source).unwrap();
        stdout_of(Command::new("cc").args(["-Wall", "-Werror", "-fsyntax-only"]).arg(file));
    }
}

#[test]
fn the_patches_are_small_and_every_touched_file_has_its_hashes() {
    for release in RELEASES {
        let files = hunks(release);
        let added: usize = files.values().flatten().map(|hunk| hunk.lines.len()).sum();
        assert!((1..=160).contains(&added), "{release} adds {added} lines");

        let list = fs::read_to_string(shipped(&format!("{release}.hashes"))).unwrap();
        let mut paths = Vec::new();
        for line in list.lines().filter(|line| !line.starts_with('#')) {
            let [stock, patched, path] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
            assert!(stock.len() == 64 && patched.len() == 64 && stock != patched, "{line}");
            paths.push(path);
        }
        paths.sort_unstable();
        assert_eq!(paths, files.keys().collect::<Vec<_>>());
    }
}

/// `apply` recognises a tree of the first revision by these files alone.
#[test]
fn the_first_revision_is_kept_as_it_was_released() {
    for (name, hash) in [
        ("r35.rev1.patch", "c751652c4c692a381452e0eaf73f11a5ea14cbd0ce545f3931fbc8fff566953d"),
        ("r35.rev1.hashes", "1a48a7f65446b7de62122ae680a1626868c88318f525c8379655f04447e26f98"),
        ("r36.rev1.patch", "12c1586695cc85546c7f80ca90edf5dfb302bb06fca7f86bf022b8b797b35475"),
        ("r36.rev1.hashes", "d8c4f28bfe449b6a6c378047dcca90f2c8e7b3700470114e763f2e7894966ed5"),
    ] {
        assert_eq!(hash_of(&shipped(name)), hash, "{name}");
    }
}

#[test]
fn both_revisions_start_from_the_same_stock_files() {
    let stock_files = |name: String| -> Vec<(String, String)> {
        let list = fs::read_to_string(shipped(&name)).unwrap();
        let lines = list.lines().filter(|line| !line.starts_with('#'));
        lines.map(|line| (line[..64].to_owned(), line[130..].to_owned())).collect()
    };
    for release in RELEASES {
        let current = stock_files(format!("{release}.hashes"));
        for file in stock_files(format!("{release}.rev1.hashes")) {
            assert!(current.contains(&file), "{release}: {file:?}");
        }
    }
}

/// The mode and text of every file and folder, by its path within a tree.
type Snapshot = BTreeMap<PathBuf, (u32, Option<String>)>;

fn snapshot(root: &Path) -> Snapshot {
    let mut all = Snapshot::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let path = entry.path();
            let metadata = entry.metadata().unwrap();
            let text = metadata.is_file().then(|| fs::read_to_string(&path).unwrap());
            let name = path.strip_prefix(root).unwrap().to_owned();
            all.insert(name, (metadata.permissions().mode(), text));
            if metadata.is_dir() {
                folders.push(path);
            }
        }
    }
    all
}

/// A copy of `apply` and the patches, and a stock tree of one release.
struct Bench {
    root: TempDir,
    tree: PathBuf,
    stock: Snapshot,
    patched: Snapshot,
}

impl Bench {
    fn new(release: &str) -> Self {
        let root = tempfile::Builder::new().prefix("with a space ").tempdir().unwrap();
        let tool = root.path().join("kernel patch");
        fs::create_dir(&tool).unwrap();
        fs::copy(shipped("apply"), tool.join("apply")).unwrap();
        for name in RELEASES {
            let stock = made_up_stock(name);
            for revision in [name.to_owned(), format!("{name}.rev1")] {
                let patch = format!("{revision}.patch");
                fs::copy(shipped(&patch), tool.join(patch)).unwrap();
                let mut files = hunks(&revision);
                let mut list = "# stock, patched, path\n".to_owned();
                for (path, lines) in &stock {
                    let before = write_and_hash(&root.path().join(name).join(path), lines);
                    let mut lines = lines.clone();
                    for hunk in files.remove(path).into_iter().flatten().rev() {
                        lines.splice(hunk.after..hunk.after, hunk.lines);
                    }
                    let goal = root.path().join(format!("{revision} patched")).join(path);
                    let after = write_and_hash(&goal, &lines);
                    if after != before {
                        list += &format!("{before} {after} {path}\n");
                    }
                }
                fs::write(tool.join(format!("{revision}.hashes")), list).unwrap();
            }
        }
        let tree = root.path().join(release);
        let patched = snapshot(&root.path().join(format!("{release} patched")));
        Self { stock: snapshot(&tree), patched, tree, root }
    }

    /// As `new`, but the tree has the first revision of the patch.
    fn with_first_revision(release: &str) -> Self {
        let mut bench = Self::new(release);
        bench.tree = bench.root.path().join(format!("{release}.rev1 patched"));
        bench
    }

    /// `apply` by way of bash: a fresh copy can be busy while another test forks.
    fn command(&self) -> Command {
        let mut command = Command::new("bash");
        command.arg(self.root.path().join("kernel patch/apply")).current_dir("/");
        command
    }

    fn apply(&self, options: &[&str]) -> Output {
        self.command().args(options).arg(&self.tree).output().unwrap()
    }

    /// Applies with an `mv` that runs the shell code `fault` before its third move.
    fn apply_with_fault(&self, options: &[&str], fault: &str) -> Output {
        let startup = self.root.path().join("fault.sh");
        let code = format!("n=0; mv() {{ if ((++n == 3)); then {fault}; fi; command mv \"$@\"; }}");
        fs::write(&startup, code).unwrap();
        self.command().env("BASH_ENV", startup).args(options).arg(&self.tree).output().unwrap()
    }

    #[track_caller]
    fn assert_tree_is(&self, expected: &Snapshot) {
        let actual = snapshot(&self.tree);
        let paths = actual.keys().chain(expected.keys());
        let odd: Vec<_> = paths.filter(|path| actual.get(*path) != expected.get(*path)).collect();
        assert!(odd.is_empty(), "these differ: {odd:?}");
    }
}

/// Numbered lines for each file that a release's patch touches.
fn made_up_stock(release: &str) -> BTreeMap<String, Vec<String>> {
    let mut files = BTreeMap::new();
    for (path, hunks) in hunks(release) {
        let length = hunks.last().unwrap().after + 3;
        files.insert(path, (1..=length).map(|n| format!("{release} {n}\n")).collect());
    }
    files
}

fn hash_of(path: &Path) -> String {
    stdout_of(Command::new("sha256sum").arg(path))[..64].to_owned()
}

/// The mode is not the default one, so that a lost mode shows.
fn write_and_hash(path: &Path, lines: &[String]) -> String {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, lines.concat()).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o640)).unwrap();
    hash_of(path)
}

#[track_caller]
fn assert_exit(output: &Output, code: i32, message: &str) -> String {
    let text = String::from_utf8_lossy(if code == 0 { &output.stdout } else { &output.stderr });
    assert!(output.status.code() == Some(code) && text.contains(message), "{output:?}");
    text.into_owned()
}

#[test]
fn apply_picks_the_patch_does_it_once_and_reverses_it() {
    for release in RELEASES {
        let bench = Bench::new(release);
        let patch = format!("{release}.patch");
        let modified = || fs::metadata(bench.tree.join(RUNLIST)).unwrap().modified().unwrap();

        assert_exit(&bench.apply(&["--reverse"]), 0, "nothing to do");
        bench.assert_tree_is(&bench.stock);

        File::open(bench.tree.join(RUNLIST)).unwrap().set_modified(UNIX_EPOCH).unwrap();
        assert_exit(&bench.apply(&[]), 0, &patch);
        bench.assert_tree_is(&bench.patched);
        let after = modified();
        assert!(after > UNIX_EPOCH, "make would not rebuild the file");

        assert_exit(&bench.apply(&[]), 0, "nothing to do");
        bench.assert_tree_is(&bench.patched);
        assert_eq!(modified(), after);

        assert_exit(&bench.apply(&["--reverse"]), 0, &patch);
        bench.assert_tree_is(&bench.stock);
    }
}

#[test]
fn apply_takes_a_relative_path_and_runs_through_a_link() {
    let bench = Bench::new("r36");
    symlink("kernel patch/apply", bench.root.path().join("link")).unwrap();
    let output = Command::new("bash").args(["../link", "."]).current_dir(&bench.tree).output();
    assert_exit(&output.unwrap(), 0, "r36.patch");
    bench.assert_tree_is(&bench.patched);
}

#[test]
fn apply_names_the_one_file_that_it_does_not_know() {
    type Damage = fn(&Path);
    let damages: [(&str, Damage); 3] = [
        ("differs", |path| fs::write(path, fs::read_to_string(path).unwrap() + "\n").unwrap()),
        ("is missing", |path| fs::remove_file(path).unwrap()),
        ("is a symbolic link", |path| {
            fs::rename(path, path.with_extension("real")).unwrap();
            symlink(path.with_extension("real"), path).unwrap();
        }),
    ];
    for release in RELEASES {
        for (cause, damage) in damages {
            let bench = Bench::new(release);
            damage(&bench.tree.join(RUNLIST));
            let before = snapshot(&bench.tree);
            for options in [&[][..], &["--reverse"]] {
                let text = assert_exit(&bench.apply(options), 2, &format!("{RUNLIST} {cause}"));
                assert!(text.contains(bench.tree.to_str().unwrap()), "{text}");
                assert!(!text.contains(UAPI), "{text}");
                bench.assert_tree_is(&before);
            }
        }
    }
}

#[test]
fn the_shipped_script_refuses_a_made_up_tree() {
    let bench = Bench::new("r35");
    let output = Command::new(shipped("apply")).arg(&bench.tree).output().unwrap();
    assert_exit(&output, 2, &format!("{RUNLIST} differs"));
    bench.assert_tree_is(&bench.stock);
}

#[test]
fn apply_explains_bad_arguments() {
    for (arguments, cause) in [
        (&[][..], "expected one directory"),
        (&["a", "b"], "expected one directory"),
        (&["--force", "."], "unknown option --force"),
        (&["absent"], "absent is not a directory"),
        (&["--", "-absent"], "-absent is not a directory"),
        (&["."], "no drivers/gpu/nvgpu"),
    ] {
        let dir = TempDir::new().unwrap();
        let output = Command::new(shipped("apply")).args(arguments).current_dir(&dir).output();
        assert_exit(&output.unwrap(), 2, cause);
    }
}

#[test]
fn a_damaged_patch_changes_nothing() {
    let bench = Bench::new("r36");
    let patch = bench.root.path().join("kernel patch/r36.patch");
    fs::write(&patch, fs::read_to_string(&patch).unwrap().replace("0xc0", "0xc1")).unwrap();
    assert_exit(&bench.apply(&[]), 2, UAPI);
    bench.assert_tree_is(&bench.stock);
}

#[test]
fn a_failure_or_a_signal_half_way_changes_nothing() {
    for (fault, cause) in [("return 1", "cannot replace"), ("kill -TERM $$", "interrupted")] {
        let bench = Bench::new("r35");
        assert_exit(&bench.apply_with_fault(&[], fault), 2, cause);
        bench.assert_tree_is(&bench.stock);
    }
}

#[test]
fn a_killed_run_can_be_finished_or_undone() {
    for options in [&[][..], &["--reverse"]] {
        let bench = Bench::new("r36");
        assert_eq!(bench.apply_with_fault(&[], "kill -KILL $$").status.code(), None);
        let half = snapshot(&bench.tree);
        let runlist = Path::new(RUNLIST);
        let uapi = Path::new(UAPI);
        assert!(half[runlist] == bench.patched[runlist] && half[uapi] == bench.stock[uapi]);

        assert_exit(&bench.apply(options), 0, "r36.patch");
        bench.assert_tree_is(if options.is_empty() { &bench.patched } else { &bench.stock });
    }
}

#[test]
fn apply_upgrades_the_first_revision() {
    for release in RELEASES {
        let bench = Bench::with_first_revision(release);
        File::open(bench.tree.join(SCHED)).unwrap().set_modified(UNIX_EPOCH).unwrap();
        assert_exit(&bench.apply(&[]), 0, &format!("from an earlier revision to {release}.patch"));
        bench.assert_tree_is(&bench.patched);
        let modified = fs::metadata(bench.tree.join(SCHED)).unwrap().modified().unwrap();
        assert!(modified > UNIX_EPOCH, "make would not rebuild the file");

        assert_exit(&bench.apply(&[]), 0, "nothing to do");
        assert_exit(&bench.apply(&["--reverse"]), 0, "Removed");
        bench.assert_tree_is(&bench.stock);
    }
}

#[test]
fn apply_reverses_the_first_revision() {
    for release in RELEASES {
        let bench = Bench::with_first_revision(release);
        assert_exit(&bench.apply(&["--reverse"]), 0, "Removed");
        bench.assert_tree_is(&bench.stock);
    }
}

#[test]
fn an_edited_first_revision_is_refused() {
    let bench = Bench::with_first_revision("r36");
    let file = bench.tree.join(SCHED);
    fs::write(&file, fs::read_to_string(&file).unwrap() + "\n").unwrap();
    let before = snapshot(&bench.tree);
    for options in [&[][..], &["--reverse"]] {
        let text = assert_exit(&bench.apply(options), 2, &format!("{SCHED} differs"));
        assert!(!text.contains(UAPI), "{text}");
        bench.assert_tree_is(&before);
    }
}

#[test]
fn a_damaged_first_revision_changes_nothing() {
    let bench = Bench::with_first_revision("r35");
    let patch = bench.root.path().join("kernel patch/r35.rev1.patch");
    fs::write(&patch, fs::read_to_string(&patch).unwrap().replace("0xc0", "0xc1")).unwrap();
    let before = snapshot(&bench.tree);
    for options in [&[][..], &["--reverse"]] {
        assert_exit(&bench.apply(options), 2, UAPI);
        bench.assert_tree_is(&before);
    }
}

#[test]
fn a_failure_or_a_signal_half_way_leaves_the_first_revision() {
    let bench = Bench::with_first_revision("r36");
    let before = snapshot(&bench.tree);
    for options in [&[][..], &["--reverse"]] {
        for (fault, cause) in [("return 1", "cannot replace"), ("kill -TERM $$", "interrupted")] {
            assert_exit(&bench.apply_with_fault(options, fault), 2, cause);
            bench.assert_tree_is(&before);
        }
    }
}

#[test]
fn a_killed_upgrade_or_reversal_can_go_on_either_way() {
    for first in [&[][..], &["--reverse"]] {
        for second in [&[][..], &["--reverse"]] {
            let bench = Bench::with_first_revision("r36");
            let before = snapshot(&bench.tree);
            assert_eq!(bench.apply_with_fault(first, "kill -KILL $$").status.code(), None);
            let half = snapshot(&bench.tree);
            assert!(half[Path::new(RUNLIST)] != before[Path::new(RUNLIST)]);
            assert!(half[Path::new(UAPI)] == before[Path::new(UAPI)]);

            assert_exit(&bench.apply(second), 0, "r36.patch");
            bench.assert_tree_is(if second.is_empty() { &bench.patched } else { &bench.stock });
        }
    }
}
