//! The one definition of a percentile.

use std::cmp::Ordering;

/// By nearest rank: the least of `values` that at least `percent` of them do not exceed. `None`
/// if there is none.
pub fn percentile<T: PartialOrd>(values: impl IntoIterator<Item = T>, percent: usize) -> Option<T> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_unstable_by(|one, other| one.partial_cmp(other).unwrap_or(Ordering::Equal));
    let rank = (values.len() * percent).div_ceil(100);
    values.into_iter().nth(rank.saturating_sub(1))
}

#[cfg(test)]
mod tests {
    use super::percentile;

    #[test]
    fn it_is_one_of_the_values() {
        let found = [0, 50, 99, 100].map(|percent| percentile((1..=200).rev(), percent));
        assert_eq!(found, [1, 100, 198, 200].map(Some));
        assert_eq!(percentile([3.0, 1.0, 2.0], 50), Some(2.0));
        assert_eq!(percentile([0; 0], 50), None);
    }
}
