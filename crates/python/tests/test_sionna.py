"""Our blocks in a real Sionna link, on a small grid."""

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901

import qchest
import qchest.sionna

USERS, PANEL, CARRIER, SPEED = 2, (2, 4), 3.5e9, 30.0
NOISE = torch.tensor(0.1)
# The grid draws its pilots.
config.seed = 0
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


@pytest.mark.parametrize("bits", [None, 1, 3])
@pytest.mark.parametrize("noise", [NOISE, None])
def test_it_needs_no_model_no_speed_and_no_noise(cell, link, bits, noise):
    _, h, y = link
    adc = bits and qchest.sionna.Adc(bits)
    y = adc(y) if adc else y
    trained = qchest.sionna.ChannelEstimator(GRID, cell, adc=adc, doppler=SPEED * CARRIER / 3e8)(y, NOISE)
    h_hat, err_var = qchest.sionna.ChannelEstimator(GRID, array=PANEL, adc=adc)(y, noise)
    error = decibels((h_hat - h).abs().square())
    assert error < decibels((trained[0] - h).abs().square()) + 0.7
    assert decibels(err_var) == pytest.approx(error, abs=2)


def test_it_takes_sionnas_arrays_noise_per_antenna_and_new_pilots():
    config.seed = 3
    panel = tr38901.PanelArray(2, 2, "dual", "cross", "38.901", CARRIER)
    user = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    grid = ofdm.ResourceGrid(4, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    h = channel.GenerateOFDMChannel(tr38901.CDL("C", 300e-9, CARRIER, user, panel, "uplink"), grid, True)(40)
    estimators = [qchest.sionna.ChannelEstimator(grid, array=array) for array in (panel, (2, 2), None)]
    grid.pilot_pattern.pilots = mapping.QAMSource(2)(list(grid.pilot_pattern.pilots.shape))
    x = ofdm.ResourceGridMapper(grid)(mapping.QAMSource(2)([40, 1, 1, grid.num_data_symbols]))
    no = torch.tensor([1.0] + 7 * [0.01]).expand(40, 1, 8)
    y = channel.ApplyOFDMChannel()(x, h, no)
    errors = []
    for h_hat, err_var in (estimator(y, no) for estimator in estimators):
        for antennas in (slice(1), slice(1, 8)):
            errors.append(decibels((h_hat - h)[:, :, antennas].abs().square()))
            assert decibels(err_var[:, :, antennas]) == pytest.approx(errors[-1], abs=2.5)
    assert errors[1] < -28 and errors[1] == pytest.approx(errors[3], abs=0.05) and errors[1] < errors[5] + 0.2
    assert qchest.sionna.channels(h, panel).shape == (80, 48, 4)


def test_the_adc_takes_samples_in_time_and_passes_no_gradient(link):
    _, h, y = link
    adc, samples = qchest.sionna.Adc(2), ofdm.OFDMModulator(6)(y).requires_grad_()
    assert not adc(samples).requires_grad and not adc(y.clone().requires_grad_()).requires_grad
    estimator = qchest.sionna.ChannelEstimator(GRID, array=PANEL, adc=adc)
    grids = adc(y), ofdm.OFDMDemodulator(40, 0, 6)(adc(samples))
    errors = [decibels((estimator(grid, NOISE)[0] - h).abs().square()) for grid in grids]
    assert errors[0] == pytest.approx(errors[1], abs=0.3)
    for fewer in (1, 2):
        with pytest.raises(ValueError, match="not the output"):
            qchest.sionna.ChannelEstimator(GRID, adc=qchest.sionna.Adc(3), check=False)(
                qchest.sionna.Adc(fewer)(y), NOISE
            )


@pytest.mark.parametrize("bits", [None, 2])
def test_the_detector_takes_the_place_of_sionnas(link, bits):
    sent, h, y = link
    adc = bits and qchest.sionna.Adc(bits)
    y = adc(y) if adc else y
    streams = mimo.StreamManagement(np.ones((1, USERS), int), 1)
    total = adc.noise_variance(y, NOISE) if adc else NOISE
    theirs = ofdm.LinearDetector("lmmse", "bit", "app", GRID, streams, "qam", 2)(y, h, torch.zeros(()), total)
    detect = qchest.sionna.Detector(GRID, 2, array=PANEL, adc=adc)
    all_llrs = theirs, detect(y), detect(y, NOISE), detect(y, None, 5 * (2 * sent - 1))
    assert all((llrs.shape, llrs.dtype) == (theirs.shape, theirs.dtype) for llrs in all_llrs)
    losses = [float(torch.nn.functional.softplus(llrs * (1 - 2 * sent)).mean()) for llrs in all_llrs]
    assert losses[3] < min(losses[1:3]) and max(losses[1:3]) < losses[0] + 0.005
    with pytest.raises(ValueError, match="prior has the shape"):
        detect(y, prior=sent[:, :1])
    with pytest.raises(ValueError, match="2, 4, 6, 8, 10 or 12"):
        qchest.sionna.Detector(GRID, 3)


def test_each_receiver_gives_the_llrs_of_its_own_transmitters(link):
    y = link[2][:4].reshape(2, 2, *link[2].shape[2:])
    streams = mimo.StreamManagement(np.array([[0, 1], [1, 0]]), 1)
    both, alone = qchest.sionna.Detector(GRID, 2, stream_management=streams), qchest.sionna.Detector(GRID, 2)
    assert torch.equal(both(y), torch.stack([alone(y[:, 1:])[:, 0], alone(y[:, :1])[:, 1]], 1))
    with pytest.raises(ValueError, match="stream_management"):
        alone(y)


def pusch(users, layers=1, ports=1, blocks=4, domain="freq"):
    def user(index):
        own = nr.PUSCHConfig(n_rnti=index + 1)
        own.num_antenna_ports, own.num_layers = ports, layers
        own.precoding, own.tpmi = ("codebook", 7) if ports > 1 else ("non-codebook", 0)
        own.carrier.subcarrier_spacing, own.carrier.n_size_grid, own.tb.mcs_index = 30, blocks, 14
        own.dmrs.additional_position, own.dmrs.dmrs_port_set = 1, list(range(index * layers, (index + 1) * layers))
        return own

    return nr.PUSCHTransmitter([user(index) for index in range(users)], output_domain=domain)


def lost(received, sent):
    return int((received != sent).any(-1).sum())


def tdl_slots(send, slots, antennas, ports, no):
    config.seed = 4
    draw = channel.GenerateOFDMChannel(
        tr38901.TDL("C", 300e-9, CARRIER, num_rx_ant=antennas, num_tx_ant=ports), send.resource_grid, True
    )
    x, sent = send(slots)
    return channel.ApplyOFDMChannel()(x, torch.cat([draw(slots) for _ in range(x.shape[1])], 3), no), sent


@pytest.mark.parametrize("bits, no, blocks, slots", [(None, 0.48, 4, 12), (2, 0.22, 4, 12), (None, 0.44, 20, 4)])
def test_the_pusch_receiver_has_layers_precoding_and_rounds(bits, no, blocks, slots):
    send, adc = pusch(2, layers=2, ports=4, blocks=blocks), bits and qchest.sionna.Adc(bits)
    y, sent = tdl_slots(send, slots, 8, 4, no)
    y, no = adc(y) if adc else y, torch.full([slots], no)
    theirs = lost(nr.PUSCHReceiver(send)(y, adc.noise_variance(y, no) if adc else no), sent)
    ours = lost(qchest.sionna.PUSCHReceiver(send, adc=adc)(y), sent)
    received, is_right = qchest.sionna.PUSCHReceiver(send, adc=adc, iterations=2, return_tb_crc_status=True)(y, no)
    assert torch.equal(is_right, (received == sent).all(-1))
    assert lost(received, sent) < ours < theirs


def test_the_pusch_receiver_takes_samples_in_time():
    config.seed, send, adc = 5, pusch(1, domain="time"), qchest.sionna.Adc(3)
    grid, (x, sent) = send.resource_grid, send(4)
    first, last = channel.time_lag_discrete_time_channel(grid.bandwidth)
    tdl = tr38901.TDL("A", 100e-9, CARRIER, num_rx_ant=4)
    y = channel.TimeChannel(
        tdl, grid.bandwidth, grid.num_time_samples, l_min=first, l_max=last, normalize_channel=True
    )(x, 0.05)
    assert lost(qchest.sionna.PUSCHReceiver(send, adc=adc, input_domain="time", l_min=first)(adc(y)), sent) == 0


def test_one_noise_serves_our_estimator_and_sionnas_detector():
    send, adc = pusch(4), qchest.sionna.Adc(2)
    y, sent = tdl_slots(send, 8, 8, 1, 0.01)
    y, estimator = adc(y), qchest.sionna.ChannelEstimator(send.resource_grid, adc=adc)
    total = adc.noise_variance(y, 0.01)
    assert torch.equal(estimator(y, total)[0], estimator(y, 0.01)[0])
    receiver = nr.PUSCHReceiver(send, channel_estimator=estimator)
    assert lost(receiver(y, total), sent) < lost(receiver(y, 0.01), sent) / 2


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("no", [1.0, 1e-3])
def test_the_distortion_counts_as_it_is_after_combining(bits, no):
    config.seed, adc = 6, qchest.sionna.Adc(bits)
    h = torch.exp(0.4j * torch.arange(32) * torch.arange(6)[:, None]).reshape(6, 1, 32, 1, 1)
    x = mapping.QAMSource(4)([6, 1, 1, 14, 256])
    y = adc(channel.AWGN()(h * x, no))
    after_combining = 32 * ((y * h.conj()).mean(2, keepdim=True) - x).abs().square()
    for claimed, found in zip(adc.noise_variance(y, no), after_combining, strict=True):
        assert decibels(claimed) == pytest.approx(decibels(found), abs=1)


def plain_slots(mapper, bits):
    """The bits and the slots of one user, with a flat channel."""
    config.seed = 3
    grid = ofdm.ResourceGrid(14, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    sent = mapping.BinarySource()([2, 1, 1, bits * grid.num_data_symbols])
    y = ofdm.ResourceGridMapper(grid)(mapper(sent)).expand(2, 1, 4, 14, 48)
    return grid, sent, channel.AWGN()(y, 1e-5)


def test_receivers_may_share_a_transmitters_streams():
    grid = ofdm.ResourceGrid(14, 48, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    streams = mimo.StreamManagement(np.ones((2, 1), int), 2)
    sent = mapping.BinarySource()([3, 1, 2, 2 * grid.num_data_symbols])
    # Each receiver hears its own stream alone.
    y = channel.AWGN()(ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(sent)).transpose(1, 2), 1e-3)
    found = qchest.sionna.Detector(grid, 2, stream_management=streams, check=False)(y, 1e-3)
    assert torch.equal(found > 0, sent > 0)


def test_keywords_are_honoured_or_refused():
    own = mapping.Constellation("custom", 4, points=mapping.Constellation("qam", 4).points.flip(0))
    for told in (
        {"constellation_type": "custom", "constellation": own},
        {"constellation_type": "pam", "num_bits_per_symbol": 3},
        {"constellation_type": "qam", "num_bits_per_symbol": 10},
    ):
        grid, sent, y = plain_slots(mapping.Mapper(**told), told.get("num_bits_per_symbol", 4))
        assert torch.equal(qchest.sionna.Detector(grid, hard_out=True, effort="fast", **told)(y), sent)
    fast, narrow = (
        qchest.sionna.ChannelEstimator(grid, **told)(y)[1] for told in ({"effort": "fast"}, {"delay_range": (0, 1)})
    )
    assert not any(torch.equal(own, qchest.sionna.ChannelEstimator(grid)(y)[1]) for own in (fast, narrow))
    for told in ({"output": "symbol"}, {"demapping_method": "maxlog"}, {"constellation": own}, {"effort": "quick"}):
        with pytest.raises(ValueError):
            qchest.sionna.Detector(grid, 2, **told)
    with pytest.raises(TypeError, match="interpolation_type"):
        qchest.sionna.ChannelEstimator(grid, interpolation_type="nn")
    with pytest.raises(TypeError, match="did you mean 'iterations'"):
        qchest.sionna.PUSCHReceiver(nr.PUSCHTransmitter(nr.PUSCHConfig()), iteration=2)


def test_compiling_and_copying_change_nothing(link):
    adc = qchest.sionna.Adc(3)
    y = adc(link[2][:3])
    estimator, total = qchest.sionna.ChannelEstimator(GRID, adc=adc), adc.noise_variance(y, NOISE)
    wanted = estimator(y, NOISE)[1]
    assert all(torch.equal(estimator(y, copy)[1], wanted) for copy in (total, total.clone(), total.double()))
    assert torch.equal(estimator(y[1:], total[1:])[1], wanted[1:])
    detector = qchest.sionna.Detector(GRID, 2, adc=adc)

    def chain(y):
        seen = adc(y)
        return detector(seen, adc.noise_variance(seen, NOISE)).sum() + estimator(seen, NOISE)[0].abs().sum()

    assert torch.compile(chain, backend="eager")(link[2][:3]) == chain(link[2][:3])
