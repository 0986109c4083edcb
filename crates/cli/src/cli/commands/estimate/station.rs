//! `estimate` for several users, a varying or unknown SNR, or a front end.

use anyhow::{Context, Result};
use qchest_core::{
    Geometry, Progress, SampleSource,
    internal::{
        Quiet,
        stream::{self, Joined},
    },
};
use qchest_io::ArrayWriter;
use rayon::prelude::*;

use super::Estimate;
use crate::{
    Model, PilotGrid, Station, StationDesign, StationEstimates,
    cli::{
        console::{self, Bar},
        options::Snr,
    },
};

/// Each block is estimated in parallel too. Having several hides their reading and writing.
const BLOCKS_AT_ONCE: usize = 3;

struct Outputs {
    estimates: ArrayWriter,
    variances: Option<ArrayWriter>,
    snrs: Option<ArrayWriter>,
}

impl Outputs {
    fn write(&mut self, blocks: &[StationEstimates]) -> Result<()> {
        for found in blocks {
            self.variances.iter_mut().try_for_each(|writer| writer.write_real(&found.variances))?;
            self.snrs.iter_mut().try_for_each(|writer| writer.write_real(&found.snrs_db))?;
            self.estimates.write(&found.channels)?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        let mut all = self.variances.into_iter().chain(self.snrs).chain([self.estimates]);
        Ok(all.try_for_each(ArrayWriter::finish)?)
    }
}

impl Estimate {
    pub(super) fn run_at_station(&self, models: &[Model], design: &StationDesign) -> Result<()> {
        let (model, config) = (&models[0], self.estimation.config().with_method(self.method));
        let receiver = self.receiver.design(Some(model))?;
        let snr_db = self.snr.and_then(Snr::db);
        let mut station =
            Station::new(&receiver, design, self.receiver.bits(self.bits)?, snr_db, model.power())?;
        let (users, antennas) = (station.users(), model.geometry().antennas());
        let adcs = match design.observation_matrix {
            Some(_) => Geometry::linear(station.outputs(antennas))?,
            None => model.geometry(),
        };
        let stored = match &design.grid {
            Some(grid) => self.input.stored_symbols(&self.observations, adcs, grid)?,
            None => self.input.stored_observations(&self.observations, adcs, station.pilots())?,
        };
        self.check_outputs(|| stored.counts().map(|(path, _)| path))?;
        let files =
            Joined { source: &stored, each: design.grid.as_ref().map_or(1, PilotGrid::symbols) };
        let load = |rows| -> Result<_> { Ok(files.read(rows)?.into_samples()) };
        let count = files.count();
        station.conditions().check(count, users)?;
        let block = stream::block_rows(
            files.width().max(antennas * design.channel_axes().iter().product::<usize>()),
        );
        let (levels, note) = station.detect(&load(0..block.div_ceil(4))?)?;
        console::advise(&note);
        let estimator = station.prepare(&models.iter().collect::<Vec<_>>(), config)?;
        console::advise(&estimator.advice(config));

        let mut outputs = self.open_outputs(design, count, model.geometry())?;
        let bar = Bar::new("estimating");
        let estimate = |first: usize| -> Result<_> {
            let mut rows = load(first..first + block)?;
            if let Some(levels) = &levels {
                rows = levels.decode(rows)?;
            }
            let conditions = station.conditions().of_rows(first..first + block, users);
            if first == 0 {
                console::advise(&estimator.check(&rows.view(), conditions)?);
            }
            Ok(match self.variance_out {
                Some(_) => {
                    estimator.estimate_with_variance(&rows.view(), conditions, &Quiet(&bar))?
                }
                None => estimator.estimate(&rows.view(), conditions, &Quiet(&bar))?,
            })
        };
        let estimate = |&first: &usize| {
            estimate(first).with_context(|| format!("in the rows from {first} on"))
        };
        // The first block goes alone, since it prepares what the others will need.
        let firsts: Vec<usize> = (0..count).step_by(block).collect();
        let (opening, others) = firsts.split_at(firsts.len().min(1));
        let mut done = Vec::new();
        for wave in [opening].into_iter().chain(others.chunks(BLOCKS_AT_ONCE)) {
            bar.update(wave.first().copied().unwrap_or(0), count, "");
            let next = || wave.par_iter().map(estimate).collect::<Result<Vec<_>>>();
            let (written, next) = rayon::join(|| outputs.write(&done), next);
            written?;
            done = next?;
        }
        outputs.write(&done)?;
        outputs.finish()?;
        drop(bar);
        console::say(format!(
            "wrote {count} estimates of {users} user(s) ({}, {} antennas) to {}",
            model.label(),
            model.geometry(),
            self.out.display()
        ))
    }

    fn open_outputs(
        &self,
        design: &StationDesign,
        count: usize,
        array: Geometry,
    ) -> Result<Outputs> {
        let axes = [vec![count], design.channel_axes()].concat();
        let estimates = ArrayWriter::with_shape(
            &self.out,
            "hhat",
            &[&axes[..], &[array.antennas()]].concat(),
            true,
        )?;
        let variances = self
            .variance_out
            .as_ref()
            .map(|path| ArrayWriter::with_shape(path, "variance", &axes, false));
        Ok(Outputs {
            estimates: estimates.column_major(self.input.output_order(Some(array), design)?),
            variances: variances.transpose()?,
            snrs: self
                .snr_out
                .as_ref()
                .map(|path| ArrayWriter::real(path, "snr", count))
                .transpose()?,
        })
    }
}
