//! Who sends where. The stages see *senders*: a user who hops is one on each of its bands, and one without pilots is none.

use std::ops::Range;

use qchest_core::{
    Complex32, Result,
    internal::{check, refill, restart},
    limits::MAX_USERS,
};

use crate::{Outputs, PilotGrid, Survey, UserSurvey};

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

/// Writes a user's symbols that show its channel, each with the places of its pilots. The others have only *tracking pilots*: a few
/// tones that stay where they are, and show no more than each symbol's gain. Says whether there are any of those.
fn find_anchors(grid: &PilotGrid, user: usize, all: &mut Vec<(usize, Places)>) -> bool {
    let places = |(s, row): (usize, &[Complex32])| {
        let is_pilot = |x: &Complex32| (x.re != 0.0) | (x.im != 0.0);
        let band = row.iter().position(is_pilot)?..row.iter().rposition(is_pilot)? + 1;
        Some((
            s,
            Places {
                count: row[band.clone()].iter().map(|x| u32::from(is_pilot(x))).sum::<u32>()
                    as usize,
                band,
            },
        ))
    };
    restart(all, grid.symbols());
    all.extend(grid.pilot_symbols().rows_of(user).filter_map(places));
    let gap =
        |own: &Places| (own.band.len() - 1).checked_div(own.count - 1).unwrap_or(usize::MAX / 2);
    let densest = all.iter().map(|(_, own)| gap(own)).min().unwrap_or(0);
    let is_sparse = |own: &Places| {
        gap(own) >= LEAST_TRACKING_GAP.max(densest.saturating_mul(LEAST_TRACKING_RATIO))
    };
    let (tones, before) =
        (|| all.iter().map(|(_, own)| own).filter(|own| is_sparse(own)), all.len());
    if tones().zip(tones().skip(1)).filter(|(own, next)| own == next).count() * 2 >= tones().count()
    {
        all.retain(|(_, own)| !is_sparse(own));
    }
    all.len() < before
}

/// The memory for a grid without its tracking pilots.
#[derive(Default)]
pub(crate) struct Anchors {
    own: Vec<(usize, Places)>,
    /// (U, S).
    are_kept: Vec<bool>,
    grid: Option<PilotGrid>,
}

impl Anchors {
    /// That of a grid, if it has any tracking pilots.
    pub(crate) fn of(&mut self, grid: &PilotGrid) -> Option<&PilotGrid> {
        let (symbols, mut has_any) = (grid.symbols(), false);
        let are_kept =
            refill(&mut self.are_kept, std::iter::repeat_n(false, grid.users() * symbols));
        for user in 0..grid.users() {
            has_any |= find_anchors(grid, user, &mut self.own);
            self.own.iter().for_each(|(s, _)| are_kept[user * symbols + s] = true);
        }
        let factors = |user: usize, s: usize| (f32::from(are_kept[user * symbols + s]).into(), 1.0);
        has_any.then(|| &*grid.write_rows(0..grid.users(), factors, &mut self.grid))
    }
}

struct Sender {
    user: usize,
    /// From its first pilot to its last.
    band: Range<usize>,
}

/// Those of a slot, in memory that serves the next one too.
#[derive(Default)]
pub(crate) struct Senders {
    all: Vec<Sender>,
    users: usize,
    /// For each user and symbol, the one who sends.
    turns: Vec<usize>,
    grid: Option<PilotGrid>,
    /// For the user at hand: its anchors, and the sender of each.
    anchors: Vec<(usize, Places)>,
    known: Vec<(usize, usize)>,
    /// The senders' results.
    channels: Vec<Complex32>,
    variances: Vec<f32>,
    llrs: Vec<f32>,
    symbols: Vec<Complex32>,
    sinr: Vec<f32>,
    surveys: Vec<UserSurvey>,
}

impl Senders {
    /// Finds them, and gives their grid unless they are the users.
    pub(crate) fn find(&mut self, grid: &PilotGrid) -> Option<PilotGrid> {
        restart(&mut self.all, 2 * grid.users());
        restart(&mut self.turns, grid.users() * grid.symbols());
        (0..grid.users()).for_each(|user| self.add(grid, user));
        let (all, symbols) = (&self.all, grid.symbols());
        if all.iter().map(|own| own.user).eq(0..grid.users()) || all.is_empty() {
            return None;
        }
        self.users = grid.users();
        let keeps = |at: usize, s: usize| {
            let kept = f32::from(self.turns[self.all[at].user * symbols + s] == at);
            (kept.into(), kept)
        };
        Some(grid.write_rows(self.all.iter().map(|own| own.user), keeps, &mut self.grid).clone())
    }

    /// Adds those of one user.
    fn add(&mut self, grid: &PilotGrid, user: usize) {
        let overlap = |a: &Range<usize>, b: &Range<usize>| {
            a.end.min(b.end).saturating_sub(a.start.max(b.start))
        };
        let (first, Self { all, turns, anchors, known, .. }) = (self.all.len(), self);
        find_anchors(grid, user, anchors);
        restart(known, grid.symbols());
        for (s, own) in anchors.iter() {
            let band = own.band.clone();
            let may_hop = anchors.iter().all(|(_, own)| own.count >= LEAST_PILOTS_OF_A_HOP)
                && all.len() + grid.users() < MAX_USERS;
            let is_same = |other: &Sender| {
                !may_hop || 3 * overlap(&band, &other.band) > 2 * band.len().min(other.band.len())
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
        turns.extend((0..grid.symbols()).map(turn));
    }

    /// Replaces the users' values, which are none, one for all or equally many for each, by the senders'.
    pub(crate) fn share<T: Clone>(&self, values: &mut Vec<T>) {
        let (size, before) = (values.len() / self.users, values.len());
        if size > 0 {
            self.all
                .iter()
                .for_each(|own| values.extend_from_within(own.user * size..(own.user + 1) * size));
            values.drain(..before);
        }
    }

    /// The same in another `room`.
    pub(crate) fn shared<'a, T: Clone>(&self, values: &[T], room: &'a mut Vec<T>) -> &'a [T] {
        refill(room, values.iter().cloned());
        self.share(room);
        room
    }

    /// Room for as much of the senders' results as `out` has of the users'.
    pub(crate) fn room(&mut self, out: &Outputs) -> Result<Outputs<'_>> {
        let sizes =
            [out.channels.len(), out.variances.len(), out.data.llrs.len(), out.data.sinr.len()]
                .map(|size| size / self.users * self.all.len());
        if sizes[0] > self.channels.capacity() || sizes[2] > self.llrs.capacity() {
            check::memory(
                "the hops",
                (8 * sizes[0] + 4 * (sizes[1] + sizes[2]) + 12 * sizes[3]) as f64,
            )?;
        }
        self.channels.resize(sizes[0], Complex32::ZERO);
        self.variances.resize(sizes[1], 0.0);
        self.llrs.resize(sizes[2], 0.0);
        self.symbols.resize(sizes[3], Complex32::ZERO);
        self.sinr.resize(sizes[3], 0.0);
        let room = Outputs::default().with_channels(&mut self.channels, &mut self.variances);
        Ok(room.with_llrs(&mut self.llrs).with_symbols(&mut self.symbols, &mut self.sinr))
    }

    /// Writes the users' results from those in that room.
    pub(crate) fn write(&self, out: &mut Outputs) {
        let rows = self.turns.len();
        let [size, subcarriers] = [out.channels.len(), out.variances.len()].map(|size| size / rows);
        let (symbols, antennas) = (rows / self.users, size / subcarriers.max(1));
        out.clear(0.0);
        for (row, &turn) in
            self.turns.iter().enumerate().filter(|(_, turn)| **turn < self.all.len())
        {
            let (user, s) = (row / symbols, row % symbols);
            let (data, from) = (out.data.part(row, rows), turn * symbols + s);
            copy_row(&self.llrs, from, data.llrs);
            copy_row(&self.symbols, from, data.symbols);
            copy_row(&self.sinr, from, data.sinr);
            let own = self.all.partition_point(|own| own.user < user)
                ..self.all.partition_point(|own| own.user <= user);
            for f in 0..subcarriers {
                // Where the symbol's own hop knows nothing, another may.
                let place = |at: usize| (at * symbols + s) * subcarriers + f;
                let channel = |at: usize| &self.channels[place(at) * antennas..][..antennas];
                let knows = |at: &usize| channel(*at).iter().any(|h| *h != Complex32::ZERO);
                let from = [turn].into_iter().chain(own.clone()).find(knows).unwrap_or(turn);
                out.channels[place(user) * antennas..][..antennas].copy_from_slice(channel(from));
                out.variances[place(user)] = self.variances[place(from)];
            }
        }
    }

    /// Replaces the senders in a survey by the users.
    pub(crate) fn sum_up(&mut self, survey: &mut Survey) {
        restart(&mut self.surveys, 2 * self.users);
        self.surveys.append(&mut survey.users);
        let mut views = std::mem::take(&mut survey.views);
        for user in 0..self.users {
            let own = || {
                self.all
                    .iter()
                    .zip(&self.surveys)
                    .enumerate()
                    .filter(|(_, (own, _))| own.user == user)
            };
            let strongest = own().max_by(|a, b| a.1.1.power.total_cmp(&b.1.1.power));
            let mut found = strongest.map_or_else(UserSurvey::default, |(_, (_, own))| own.clone());
            for (_, (_, hop)) in own() {
                found.active |= hop.active;
                found.object(hop.cause.unwrap_or(crate::Cause::Pilots), hop.misfit.into());
            }
            let of_data = || own().map(|(_, (_, hop))| hop).filter(|hop| hop.mean_sinr > 0.0);
            let mean = |of: fn(&UserSurvey) -> f32| {
                of_data().map(of).sum::<f32>() / of_data().count().max(1) as f32
            };
            (found.mean_sinr, found.evm) =
                (mean(|hop| hop.mean_sinr), mean(|hop| hop.evm * hop.evm).sqrt());
            survey.users.push(found);
            if !views.is_empty() {
                survey.views.push(strongest.and_then(|(at, _)| views[at].take()));
            }
        }
    }
}

/// Fills a row from that with this `index` among `all`.
fn copy_row<T: Copy>(all: &[T], index: usize, row: &mut [T]) {
    row.copy_from_slice(&all[index * row.len()..][..row.len()]);
}
