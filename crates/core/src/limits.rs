//! Upper limits on a problem's size. They are far above real use, and exist so that a slip or a
//! damaged file gives a message instead of an endless job.

/// Most antennas in an array.
pub const MAX_ANTENNAS: usize = 4096;
/// Most pilots per observation.
pub const MAX_PILOTS: usize = 256;
/// Most users on one set of pilots.
pub const MAX_USERS: usize = 256;
/// Most subcarriers in a wideband channel.
pub const MAX_SUBCARRIERS: usize = 8192;
/// Most antennas in a wideband channel.
pub const MAX_WIDEBAND_ANTENNAS: usize = 256;
/// Most OFDM symbols in a slot.
pub const MAX_SYMBOLS: usize = 2048;
/// Most components in a mixture.
pub const MAX_COMPONENTS: usize = 16_384;
