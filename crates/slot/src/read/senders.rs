//! Who sends where. The stages see *senders*: a user who hops is one on each of its bands, and one without pilots is none.

use std::ops::Range;

use qchest_core::{Complex32, Result, internal::check, limits::MAX_USERS};

use crate::{PilotGrid, Survey, UserSurvey, stages::Estimate};

/// Tracking pilots are at least so many subcarriers apart, and so many times as far as the user's densest pilots.
const LEAST_TRACKING_GAP: usize = 12;
const LEAST_TRACKING_RATIO: usize = 4;
/// Fewer pilots in a symbol show no band of their own.
const LEAST_PILOTS_OF_A_HOP: usize = 4;

/// Where a user has pilots in one symbol.
#[derive(Clone, PartialEq)]
struct Places {
    /// From the first to the last.
    band: Range<usize>,
    count: usize,
}

/// A user's symbols that show its channel, each with the places of its pilots. The others have only *tracking pilots*: a few tones
/// that stay where they are, and show no more than each symbol's gain.
fn anchors_of(grid: &PilotGrid, user: usize) -> Vec<(usize, Places)> {
    let places = |&s: &usize| {
        let (row, is_pilot) = (grid.row(user, s).0, |x: &Complex32| *x != Complex32::ZERO);
        let band = row.iter().position(is_pilot)?..row.iter().rposition(is_pilot)? + 1;
        Some((s, Places { band, count: row.iter().filter(|x| is_pilot(x)).count() }))
    };
    let mut all = Vec::from_iter(grid.pilot_symbols().symbols().iter().filter_map(places));
    let gap =
        |own: &Places| (own.band.len() - 1).checked_div(own.count - 1).unwrap_or(usize::MAX / 2);
    let densest = all.iter().map(|(_, own)| gap(own)).min().unwrap_or(0);
    let is_sparse = |own: &Places| {
        gap(own) >= LEAST_TRACKING_GAP.max(densest.saturating_mul(LEAST_TRACKING_RATIO))
    };
    let tones = Vec::from_iter(all.iter().map(|(_, own)| own.clone()).filter(is_sparse));
    if tones.windows(2).filter(|pair| pair[0] == pair[1]).count() * 2 >= tones.len() {
        all.retain(|(_, own)| !is_sparse(own));
    }
    all
}

/// The grid without its tracking pilots, if it has any.
pub(crate) fn anchors(grid: &PilotGrid) -> Option<PilotGrid> {
    let kept = Vec::from_iter(
        (0..grid.users())
            .map(|user| Vec::from_iter(anchors_of(grid, user).into_iter().map(|(s, _)| s))),
    );
    if kept.iter().enumerate().all(|(user, own)| *own == grid.pilot_symbols().symbols_of(user)) {
        return None;
    }
    Some(grid.with_rows(&Vec::from_iter(0..grid.users()), |user, s| {
        [kept[user].binary_search(&s).is_ok(), true]
    }))
}

struct Sender {
    user: usize,
    /// From its first pilot to its last.
    band: Range<usize>,
}

/// Those of a slot.
pub(crate) struct Senders {
    all: Vec<Sender>,
    /// For each user and symbol, the one who sends.
    turns: Vec<Vec<usize>>,
    pub(crate) grid: PilotGrid,
}

impl Senders {
    /// None if they are the users.
    pub(crate) fn of(grid: &PilotGrid) -> Option<Self> {
        let overlap = |a: &Range<usize>, b: &Range<usize>| {
            a.end.min(b.end).saturating_sub(a.start.max(b.start))
        };
        let (mut all, mut turns) = (Vec::<Sender>::new(), Vec::new());
        for user in 0..grid.users() {
            let (first, anchors, mut known) = (all.len(), anchors_of(grid, user), Vec::new());
            for (s, own) in &anchors {
                let band = own.band.clone();
                let may_hop = anchors.iter().all(|(_, own)| own.count >= LEAST_PILOTS_OF_A_HOP)
                    && all.len() + grid.users() < MAX_USERS;
                let is_same = |other: &Sender| {
                    !may_hop
                        || 3 * overlap(&band, &other.band) > 2 * band.len().min(other.band.len())
                };
                let at = all[first..].iter().position(is_same).unwrap_or(all.len() - first) + first;
                all.extend((at == all.len()).then(|| Sender { user, band: band.clone() }));
                all[at].band = all[at].band.start.min(band.start)..all[at].band.end.max(band.end);
                known.push((*s, at));
            }
            // A symbol belongs to the hop whose band has most of its data, and else to the nearest.
            let turn = |s: usize| {
                let covered =
                    |at: usize| all[at].band.clone().filter(|&f| grid.sends(user, s, f)).count();
                let nearest = |&&(other, at): &&(usize, usize)| {
                    (other == s, covered(at), std::cmp::Reverse(other.abs_diff(s)))
                };
                if all.len() == first + 1 {
                    first
                } else {
                    known.iter().max_by_key(nearest).map_or(usize::MAX, |(_, at)| *at)
                }
            };
            turns.push(Vec::from_iter((0..grid.symbols()).map(turn)));
        }
        if all.iter().map(|own| own.user).eq(0..grid.users()) || all.is_empty() {
            return None;
        }
        let users = Vec::from_iter(all.iter().map(|own| own.user));
        Some(Self {
            grid: grid.with_rows(&users, |at, s| [turns[users[at]][s] == at; 2]),
            all,
            turns,
        })
    }

    /// Each sender's share of some values, which are none, one for all users or equally many for each.
    pub(crate) fn each<T: Clone>(&self, values: &[T]) -> Vec<T> {
        let size = values.len() / self.turns.len();
        if size == 0 {
            return values.into();
        }
        self.all.iter().flat_map(|own| &values[own.user * size..][..size]).cloned().collect()
    }

    /// Has `receive` write the senders' estimate, and writes the users' into `out`.
    pub(crate) fn receive(
        &self,
        out: &mut Estimate,
        receive: impl FnOnce(&mut Estimate) -> Result<Survey>,
    ) -> Result<Survey> {
        let (subcarriers, symbols) = (self.grid.subcarriers(), self.grid.symbols());
        let [antennas, bits] =
            [out.channels.len(), out.llrs.len()].map(|size| size / out.variances.len());
        let count = self.all.len() * symbols * subcarriers;
        check::memory("the hops", (count * (8 * antennas + 4 + 4 * bits)) as f64)?;
        let (mut channels, mut variances, mut llrs) =
            (vec![Complex32::ZERO; count * antennas], vec![0.0; count], vec![0.0; count * bits]);
        let mut survey = receive(&mut Estimate {
            channels: &mut channels,
            variances: &mut variances,
            llrs: &mut llrs,
        })?;
        out.channels.fill(Complex32::ZERO);
        out.variances.fill(0.0);
        out.llrs.fill(0.0);
        for (user, turns) in self.turns.iter().enumerate() {
            let own = Vec::from_iter((0..self.all.len()).filter(|&at| self.all[at].user == user));
            for (s, f) in (0..symbols)
                .flat_map(|s| (0..subcarriers).map(move |f| (s, f)))
                .filter(|_| !own.is_empty())
            {
                // Where the symbol's own hop knows nothing, another may.
                let place = |at: usize| (at * symbols + s) * subcarriers + f;
                let knows = |at: &&usize| {
                    channels[place(**at) * antennas..][..antennas]
                        .iter()
                        .any(|h| *h != Complex32::ZERO)
                };
                let (from, to) = (
                    place(*[turns[s]].iter().chain(&own).find(knows).unwrap_or(&turns[s])),
                    place(user),
                );
                out.channels[to * antennas..][..antennas]
                    .copy_from_slice(&channels[from * antennas..][..antennas]);
                out.variances[to] = variances[from];
                out.llrs[to * bits..][..bits]
                    .copy_from_slice(&llrs[place(turns[s]) * bits..][..bits]);
            }
        }
        let (of_senders, mut views) =
            (std::mem::take(&mut survey.users), std::mem::take(&mut survey.views));
        for user in 0..self.turns.len() {
            let own = || {
                self.all
                    .iter()
                    .zip(&of_senders)
                    .enumerate()
                    .filter(|(_, (own, _))| own.user == user)
            };
            let strongest = own().max_by(|a, b| a.1.1.power.total_cmp(&b.1.1.power));
            let mut found = strongest.map_or_else(UserSurvey::default, |(_, (_, own))| own.clone());
            for (_, (_, hop)) in own() {
                found.active |= hop.active;
                found.object(hop.cause.unwrap_or(crate::Cause::Pilots), hop.misfit.into());
            }
            survey.users.push(found);
            if !views.is_empty() {
                survey.views.push(strongest.and_then(|(at, _)| views[at].take()));
            }
        }
        Ok(survey)
    }
}
