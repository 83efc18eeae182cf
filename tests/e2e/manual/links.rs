//! Links to files and to headings.

use super::pages;

fn anchor(heading: &str) -> String {
    let is_kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    let words: String = heading.trim_start_matches(['#', ' ']).chars().filter(is_kept).collect();
    words.to_lowercase().replace(' ', "-")
}

#[test]
fn each_leads_to_a_file_and_a_heading_that_exist() {
    let mut broken = Vec::new();
    for page in pages() {
        let targets = page.text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|target| !target.starts_with("http")) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() {
                page.path.clone()
            } else {
                page.path.with_file_name("").join(file)
            };
            let text = std::fs::read_to_string(&path).unwrap_or_default();
            let mut headings = text.lines().filter(|line| line.starts_with('#'));
            if !path.exists() || !(wanted.is_empty() || headings.any(|it| anchor(it) == wanted)) {
                broken.push(format!("{:?}: {target}", page.path.file_name().unwrap()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}
