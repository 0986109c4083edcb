//! Getting k-means out of a poor local optimum: two close clusters merge so that a wide one can
//! split, wherever that lowers the sum of squared distances.

use qchest_core::internal::simd;
use rayon::prelude::*;

/// Rounds of 2-means that look for a cluster's split.
const SPLITTING_ROUNDS: usize = 4;

/// Some of the points, by their indices, and their mean.
struct Cluster {
    members: Vec<usize>,
    centre: Vec<f32>,
}

/// Points of `width` numbers, one after another.
#[derive(Clone, Copy)]
pub(super) struct Points<'a> {
    pub(super) values: &'a [f32],
    pub(super) width: usize,
}

impl Points<'_> {
    fn get(&self, index: usize) -> &[f32] {
        &self.values[index * self.width..][..self.width]
    }

    /// The mean of these points.
    pub(super) fn centre(&self, members: &[usize]) -> Vec<f32> {
        let mut centre = vec![0.0; self.width];
        for &t in members {
            simd::add_scaled(&mut centre, (members.len() as f32).recip(), self.get(t));
        }
        centre
    }

    fn cluster(&self, members: Vec<usize>) -> Cluster {
        Cluster { centre: self.centre(&members), members }
    }

    /// Two halves by 2-means, starting from the direction of the first member.
    fn split(&self, whole: &Cluster) -> [Cluster; 2] {
        let first = whole.members.first().map_or(&whole.centre[..], |&t| self.get(t));
        let mut axis: Vec<f32> = first.iter().zip(&whole.centre).map(|(x, c)| x - c).collect();
        let halve = |axis: &[f32]| {
            let middle = simd::dot(axis, &whole.centre);
            let (above, below) =
                whole.members.iter().partition(|&&t| simd::dot(axis, self.get(t)) > middle);
            [self.cluster(above), self.cluster(below)]
        };
        for _ in 1..SPLITTING_ROUNDS {
            let [above, below] = halve(&axis);
            axis = above.centre.iter().zip(&below.centre).map(|(a, b)| a - b).collect();
        }
        halve(&axis)
    }

    /// Makes every exchange of a merge for a split that pays, with each cluster in at most one.
    pub(super) fn regroup(&self, members: &mut [Vec<usize>]) {
        let clusters: Vec<_> = members.par_iter().map(|own| self.cluster(own.clone())).collect();
        let halves: Vec<_> = clusters.par_iter().map(|cluster| self.split(cluster)).collect();
        let mut splits: Vec<_> = halves.iter().map(|[a, b]| merging_cost(a, b)).zip(0..).collect();
        let cheapest = |a: usize| {
            let costs = (0..a).map(|b| (merging_cost(&clusters[a], &clusters[b]), a, b));
            costs.min_by(|x, y| x.0.total_cmp(&y.0))
        };
        let mut merges: Vec<_> = (0..clusters.len()).into_par_iter().filter_map(cheapest).collect();
        splits.sort_by(|x, y| y.0.total_cmp(&x.0));
        merges.sort_by(|x, y| x.0.total_cmp(&y.0));

        let mut used = vec![false; members.len()];
        for (gain, wide) in splits {
            let is_free = |&&(_, a, b): &&(f32, usize, usize)| {
                a != wide && b != wide && !used[a] && !used[b] && !used[wide]
            };
            let Some(&(_, a, b)) = merges.iter().find(is_free).filter(|merge| merge.0 < gain)
            else {
                continue;
            };
            members[b].extend(&clusters[a].members);
            members[a].clone_from(&halves[wide][0].members);
            members[wide].clone_from(&halves[wide][1].members);
            for cluster in [a, b, wide] {
                used[cluster] = true;
            }
        }
    }
}

/// By how much merging two clusters raises the sum of squared distances (Ward's criterion).
fn merging_cost(a: &Cluster, b: &Cluster) -> f32 {
    let (m, n) = (a.members.len() as f32, b.members.len() as f32);
    m * n / (m + n).max(1.0) * simd::sum_pairs(&a.centre, &b.centre, |a, b| (a - b) * (a - b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_centres_in_one_group_make_way_for_two_groups_under_one() {
        let values = [0.0, 0.1, 0.2, 0.3, 5.0, 5.1, 9.0, 9.1];
        let mut members = [vec![0, 1], vec![2, 3], vec![4, 5, 6, 7]];
        Points { values: &values, width: 1 }.regroup(&mut members);
        members.sort();
        assert_eq!(members, [vec![0, 1, 2, 3], vec![4, 5], vec![6, 7]]);
    }
}
