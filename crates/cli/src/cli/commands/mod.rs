//! The commands.

mod estimate;
mod evaluate;
mod generate;
mod inspect;
mod observe;
mod receive;
mod reproduce;
mod train;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Estimate channels from OFDM slots and their pilots, with nothing trained or told
    Receive(receive::Receive),
    /// Draw channels from a channel model
    Generate(generate::Generate),
    /// Simulate quantized, noisy pilot observations of channels
    Observe(observe::Observe),
    /// Learn a model from channels, or from quantized observations alone
    Train(train::Train),
    /// Estimate channels from observations with a model
    Estimate(estimate::Estimate),
    /// Compare estimators over SNRs and bit depths: a table, a CSV file and plots
    Evaluate(evaluate::Evaluate),
    /// Describe a model or an array file, and how it would be read
    Inspect(inspect::Inspect),
    /// Redraw the paper's figures and its table, and gather them in a report
    Reproduce(reproduce::Reproduce),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Receive(command) => command.run(),
            Self::Generate(command) => command.run(),
            Self::Observe(command) => command.run(),
            Self::Train(command) => command.run(),
            Self::Estimate(command) => command.run(),
            Self::Evaluate(command) => command.run(),
            Self::Inspect(command) => command.run(),
            Self::Reproduce(command) => command.run(),
        }
    }
}
