//! What is learnt of a site beside a network's weights: which subcarriers count, and the second moments of its channels.

mod carriers;
mod covariances;
mod gains;
mod modes;
mod moments;
mod view;

pub use carriers::Carriers;
pub use covariances::Covariances;
pub use gains::{antenna_gains, are_gains};
pub use modes::Modes;
pub use moments::Moments;
pub use view::{Trial, View};
