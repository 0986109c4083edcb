"""Our blocks in a real Sionna link, on a small grid."""

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901

import qchest
import qchest.sionna

USERS, PANEL, CARRIER, SPEED = 2, (2, 4), 3.5e9, 30.0
NOISE = torch.tensor(0.1)
GRID = ofdm.ResourceGrid(
    6,
    40,
    30e3,
    USERS,
    cyclic_prefix_length=6,
    num_guard_carriers=(3, 4),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[1, 4],
)


def draw(slots, symbols, speed, seed):
    config.seed = seed
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    panel = tr38901.PanelArray(*PANEL, "single", "V", "38.901", CARRIER)
    cell = tr38901.UMi(CARRIER, "low", user, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    cell.set_topology(
        *channel.gen_single_sector_topology(slots, USERS, "umi", min_ut_velocity=speed, max_ut_velocity=speed)
    )
    frequencies = channel.subcarrier_frequencies(GRID.fft_size, GRID.subcarrier_spacing)
    return channel.cir_to_ofdm_channel(frequencies, *cell(symbols, 1 / GRID.ofdm_symbol_duration))


@pytest.fixture(scope="module")
def cell():
    return qchest.fit(qchest.sionna.channels(draw(400, 1, 0, 1), PANEL), "wideband", array=PANEL, epochs=3)


@pytest.fixture(scope="module")
def link():
    h = draw(24, 6, SPEED, 2)
    bits = mapping.BinarySource()([len(h), USERS, 1, 2 * GRID.num_data_symbols])
    y = channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(GRID)(mapping.Mapper("qam", 2)(bits)), h, NOISE)
    return bits, ofdm.RemoveNulledSubcarriers(GRID)(h), y


def decibels(x):
    return 10 * np.log10(float(x.mean()))


@pytest.mark.parametrize("bits", [None, 1, 3, 12])
def test_it_takes_the_place_of_sionnas_estimator(cell, link, bits):
    sent, h, y = link
    adc = bits and qchest.sionna.Adc(bits)
    y = adc(y) if adc else y
    total = adc.noise_variance(y, NOISE) if adc else NOISE
    ours = qchest.sionna.ChannelEstimator(GRID, cell, adc=adc, doppler=SPEED * CARRIER / 3e8)(y, NOISE)
    theirs = ofdm.LSChannelEstimator(GRID, "lin")(y, total)
    assert (ours[0].shape, ours[1].shape, ours[0].dtype) == (h.shape, h.shape, theirs[0].dtype)
    error, baseline = (decibels((found[0] - h).abs().square()) for found in (ours, theirs))
    assert error < baseline - 4
    assert decibels(ours[1]) == pytest.approx(error, abs=1.5 if bits != 1 else 3)

    streams = mimo.StreamManagement(np.ones((1, USERS), int), 1)
    detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", GRID, streams, "qam", 2, hard_out=True)
    wrong = [int((detect(y, *found, total) != sent).sum()) for found in (ours, theirs)]
    assert wrong[0] < wrong[1]


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_the_adc_quantizes_in_time_and_knows_its_distortion(bits):
    y = 3 * torch.randn(2, 1, 8, 6, 256, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    adc = qchest.sionna.Adc(bits)
    out = adc(y)
    in_time = np.fft.ifft(np.fft.ifftshift(out[0].numpy(), axes=-1), norm="ortho")
    assert len(np.unique(np.round(in_time.real / np.abs(in_time.real).min()))) == 2**bits
    assert float((out * y.conj()).real.mean() / y.abs().square().mean()) == pytest.approx(1, abs=0.02)
    assert decibels(adc.noise_variance(out, 0.0)) == pytest.approx(decibels((out - y).abs().square()), abs=0.2)


def test_a_mismatch_is_named(cell, link, model):
    y = link[2]
    with pytest.raises(ValueError, match="adc="):
        qchest.sionna.ChannelEstimator(GRID, cell)(qchest.sionna.Adc(2)(y), NOISE)
    with pytest.raises(ValueError, match="not the output"):
        qchest.sionna.ChannelEstimator(GRID, cell, adc=qchest.sionna.Adc(2))(y, NOISE)
    with pytest.raises(ValueError, match="shape"):
        qchest.sionna.ChannelEstimator(GRID, cell)(y[:, :, :4], NOISE)
    with pytest.raises(ValueError, match="wideband"):
        qchest.sionna.ChannelEstimator(GRID, model)
