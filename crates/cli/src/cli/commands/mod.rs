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
    /// Compare estimators over SNRs and bit depths: a table, a CSV file and plots
    Evaluate(evaluate::Evaluate),
    /// Learn a model from channels, or from quantized observations alone
    Train(train::Train),
    /// Draw channels from a channel model
    Generate(generate::Generate),
    /// Simulate quantized, noisy observations of pilots and data
    Observe(observe::Observe),
    /// Estimate channels from observations with a model, and detect any data
    Estimate(estimate::Estimate),
    /// Estimate channels from OFDM slots and their pilots; you train nothing, and tell it nothing
    Receive(receive::Receive),
    /// Python's name for `train`
    #[command(hide = true, disable_help_flag = true)]
    Fit {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<std::ffi::OsString>,
    },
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
            Self::Fit { .. } => Err(super::options::usage(
                "Python's `fit` and `fit_observations` are the command `train`; see `train --help`",
            )),
        }
    }

    pub(crate) fn trains_networks(&self) -> bool {
        match self {
            Self::Train(command) => command.trains_networks(),
            Self::Evaluate(command) => command.trains_networks(),
            Self::Reproduce(command) => command.trains_networks(),
            _ => false,
        }
    }
}
