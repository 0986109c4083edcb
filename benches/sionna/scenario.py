"""The scenario `3gpp-umi` of NVIDIA's Sionna Bench, rebuilt from its published description."""

import torch
from sionna.phy import channel, config, ofdm, utils
from sionna.phy.channel import tr38901

CARRIER = 2.6e9
USERS = 4
PANEL = (4, 4)
#: Drops that Sionna draws at a time.
BATCH = 4


def resource_grid() -> ofdm.ResourceGrid:
    return ofdm.ResourceGrid(
        num_ofdm_symbols=14,
        fft_size=624,
        subcarrier_spacing=15e3,
        num_tx=USERS,
        cyclic_prefix_length=44,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )


def noise_variance(grid: ofdm.ResourceGrid, ebno_db: float) -> float:
    return float(utils.ebnodb2no(ebno_db, 4, 0.6, grid))


def drops(grid: ofdm.ResourceGrid, count: int, kmh: float, seed: int, symbols: int = 14) -> torch.Tensor:
    """Channels as [drops, 1, antennas, users, 1, symbols, subcarriers]."""
    config.seed = seed
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    panel = tr38901.PanelArray(*PANEL, "single", "V", "38.901", CARRIER)
    cell = tr38901.UMi(CARRIER, "low", user, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    frequencies = channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    speed = kmh / 3.6
    parts = []
    for _ in range(0, count, BATCH):
        places = channel.gen_single_sector_topology(BATCH, USERS, "umi", min_ut_velocity=speed, max_ut_velocity=speed)
        cell.reset_topology()
        cell.set_topology(*places)
        gains, delays = cell(symbols, 1 / grid.ofdm_symbol_duration)
        parts.append(channel.cir_to_ofdm_channel(frequencies, gains, delays))
    return torch.cat(parts)[:count]


def lmmse(grid: ofdm.ResourceGrid, channels: torch.Tensor) -> ofdm.LMMSEChannelEstimator:
    """Sionna's estimator over time, frequency and space, with the covariances of these drops."""

    def covariance(axis: int) -> torch.Tensor:
        parts = (part.movedim(axis, 0).flatten(1) for part in channels.split(BATCH))
        return torch.stack([(h @ h.mH / h.shape[1]).to(torch.complex128) for h in parts]).mean(0).to(channels.dtype)

    return ofdm.LMMSEChannelEstimator(grid, covariance(5), covariance(6), covariance(2), order="t-f-s")
