//! The paper's equations give the expected values.

use crate::data;
use gpuprio_analysis::{Variant, analyze};
use gpuprio_experiments::Method;
use strum::VariantArray;

#[test]
fn every_bound_is_as_expected() {
    let mut compared = 0;
    for (number, case) in data::cases(include_str!("../data/paper-bounds.json")).iter().enumerate()
    {
        let set = data::task_set(case);
        for &variant in Variant::VARIANTS {
            for method in [Method::Paper, Method::PaperOverlap] {
                let expected = &case["bounds"][variant.to_string()][method.to_string()];
                for (task, outcome) in
                    set.tasks.iter().zip(analyze(&set, variant, method).unwrap().tasks)
                {
                    let expected = data::time(expected.get(&task.name).unwrap());
                    assert_eq!(
                        outcome.bound(),
                        expected,
                        "{number} {variant:?} {method:?} {}",
                        task.name
                    );
                    compared += 1;
                }
            }
        }
    }
    assert!(compared > 1000, "{compared}");
}
