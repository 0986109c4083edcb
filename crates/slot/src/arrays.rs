//! The built-in model as a denoiser of narrowband channels.
//!
//! A path turns along a line of antennas as it does along the band. So the station's antennas stand for a slot's subcarriers, and the
//! user's for its antennas.

use qchest_core::{
    Complex32, Denoiser, DenoiserKernel, Geometry, Result,
    internal::{row_power, simd},
};

use crate::{PilotGrid, SlotReceiver};

/// The network reads its spectrum off the very noise that it is to remove, and so errs this many times more than it claims.
const UNDERSTATEMENT: f32 = 1.3;

/// Its kernel takes the rows as the antennas of one user after another.
pub struct ArrayDenoiser {
    receiver: SlotReceiver,
    /// One symbol that is full of pilots.
    pilots: PilotGrid,
    user_antennas: usize,
    power: f64,
    /// The number of users whose total power the ADCs hide, if they keep only signs.
    behind_signs: Option<usize>,
}

impl ArrayDenoiser {
    /// For a station with so many `antennas`, and channels of this mean `power`.
    pub fn new(
        antennas: usize,
        user_antennas: usize,
        power: f64,
        behind_signs: Option<usize>,
    ) -> Result<Self> {
        let pilots = PilotGrid::new([1, 1, antennas], vec![Complex32::ONE; antennas])?;
        let receiver = SlotReceiver::for_array(Geometry::linear(user_antennas)?)?;
        Ok(Self { receiver, pilots, user_antennas, power, behind_signs })
    }
}

impl Denoiser for ArrayDenoiser {
    fn antennas(&self) -> usize {
        self.pilots.subcarriers()
    }

    fn power(&self) -> f64 {
        self.power
    }

    fn kernel(&self) -> Box<dyn DenoiserKernel + '_> {
        Box::new(self)
    }
}

impl DenoiserKernel for &ArrayDenoiser {
    fn run(
        &mut self,
        noisy: &[Complex32],
        noise: &[f32],
        means: &mut [Complex32],
        variances: &mut [f32],
    ) -> Result<()> {
        let (antennas, own) = (self.antennas(), self.user_antennas);
        let (mut channel, mut errors) =
            (vec![Complex32::ZERO; antennas * own], vec![0.0; antennas]);
        let mut worker = self.receiver.worker();
        let inputs = noisy.chunks_exact(antennas * own).zip(noise.chunks_exact(own));
        let outputs = means.chunks_exact_mut(antennas * own).zip(variances.chunks_exact_mut(own));
        for ((noisy, noise), (means, variances)) in inputs.zip(outputs) {
            let slot =
                Vec::from_iter((0..antennas * own).map(|at| noisy[at % own * antennas + at / own]));
            worker.per_slot().noise_variances = vec![simd::sum(noise) / own as f32];
            worker.receive(&slot, &self.pilots, &mut channel, &mut errors)?;
            channel
                .iter()
                .enumerate()
                .for_each(|(at, h)| means[at % own * antennas + at / own] = *h);
            variances.fill(UNDERSTATEMENT * simd::sum(&errors) / antennas as f32);
        }
        // The model has no power of its own, so where the ADCs show none, the loop could raise it without end.
        let Some(users) = self.behind_signs else { return Ok(()) };
        for (means, variances) in
            means.chunks_mut(users * own * antennas).zip(variances.chunks_mut(users * own))
        {
            let power = row_power(means) as f32 + simd::sum(variances) / variances.len() as f32;
            let share = power.max(1.0).recip();
            means.iter_mut().for_each(|h| *h *= share.sqrt());
            variances.iter_mut().for_each(|variance| *variance *= share);
        }
        Ok(())
    }
}
