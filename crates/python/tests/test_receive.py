"""Real slots with the built-in model: each kind of trouble, with the error and the variance that it should leave."""

import pickle

import numpy as np
import pytest

import qchest

SPACING, NOISE, SLOTS = 30e3, 0.01, 16
TURNS_PER_HERTZ = 15 / 14 / SPACING
pytestmark = pytest.mark.filterwarnings("error::qchest.QchestWarning")


def white(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def qpsk(seed, *shape):
    return 1j ** np.random.default_rng(seed).integers(4, size=shape)


def channels(users=2, subcarriers=240, array=4, doppler=0, slots=SLOTS, seed=0, **more):
    """(T, U, S, F, N), each of a power of one. The delays are shortened, so that next to none outlasts a prefix."""
    band = {"subcarriers": subcarriers, "spacing": SPACING / 4, "doppler": doppler / 4}
    h = qchest.generate(slots * users, "uma-mixed", array, seed=seed, **band, **more)
    h /= np.sqrt(np.mean(np.abs(h) ** 2, axis=(1, 2, 3), keepdims=True))
    return h.reshape(slots, users, *h.shape[1:])


PATTERNS = {
    "combs": lambda u, i, f: f % 2 == u,
    "full": lambda u, i, f: f >= 0,
    "type 1": lambda u, i, f: (f % 2 == u // 2 % 2) * (-1.0) ** (f // 2 * u + u // 4 * i),
    "type 2": lambda u, i, f: (f % 6 // 2 == u // 2) * (-1.0) ** (f * u),
    "lte": lambda u, i, f: f % 6 == 3 * ((u + i) % 2),
    "random": lambda u, i, f: qpsk(10 * u + i, len(f)),
    "scattered": lambda u, i, f: np.random.default_rng(i).integers(5, size=len(f)) == u,
}


def pilots_for(h, pattern="combs", symbols=(2, 11), seed=1):
    """(T, U, S, F), with a sequence of its own in each slot and symbol."""
    pilots = np.zeros(h.shape[:-1], complex)
    for i, s in enumerate(symbols):
        own = [PATTERNS[pattern](u, i, np.arange(h.shape[3])) for u in range(h.shape[1])]
        pilots[:, :, s] = qpsk([seed, i], len(h), 1, h.shape[3]) * own
    return pilots


def send(h, pilots, noise=NOISE):
    """With data on every element that has no pilot."""
    sent = pilots + qpsk(2, *pilots.shape) * ~pilots.any(axis=1, keepdims=True)
    y = np.sum(sent[..., None] * h, axis=1)
    return y + np.sqrt(noise) * white(3, *y.shape)


def in_time(y):
    return np.fft.ifft(np.fft.ifftshift(y, axes=-2), axis=-2, norm="ortho")


def db(x):
    return 10 * np.log10(np.mean(x))


def error_db(h, found, noise=NOISE, where=np.s_[:]):
    """The NMSE, once the variances and the noise are seen to be right."""
    error = db(np.abs(found.channels - h)[where] ** 2)
    assert db(found.variances[where]) == pytest.approx(error, abs=2)
    assert noise is None or db(found.noise_variance) == pytest.approx(db(noise), abs=0.5)
    return error - db(np.abs(h[where]) ** 2)


@pytest.fixture(scope="module")
def plain():
    h = channels()
    pilots = pilots_for(h)
    y = send(h, pilots)
    return h, pilots, y, error_db(h, qchest.receive(y, pilots, array=4))


def test_it_needs_to_be_told_nothing(plain):
    h, pilots, y, usual = plain
    told = qchest.receive(y, pilots, array=4, noise_variance=NOISE, doppler=0, frequency_offset=0)
    assert usual < -33 and usual == pytest.approx(error_db(h, told), abs=0.2)
    assert np.all(told.noise_variance == pytest.approx(NOISE)) and not told.doppler.any()
    assert error_db(h, qchest.receive(y, pilots)) < usual + 1.5
    assert error_db(h[..., :1], qchest.receive(y[..., :1], pilots)) < usual + 3
    gains = np.exp(2j * np.pi * np.random.default_rng(4).random((SLOTS, 1, 1, 1, 4)))
    assert error_db(h * gains, qchest.receive(send(h * gains, pilots), pilots, array=4)) < usual + 1.5


@pytest.mark.parametrize(("unit", "pilot_unit"), [(1e-6, 1), (3e4, 1), (1e-12, 1e-5), (1, 3e4)])
def test_any_unit_and_either_domain(plain, unit, pilot_unit):
    h, pilots, y, usual = plain
    found = qchest.receive(in_time(y) * unit, pilots * pilot_unit, array=4, domain="time")
    assert error_db(h.astype(complex) * unit / pilot_unit, found, NOISE * unit**2) == pytest.approx(usual, abs=0.05)
    assert db(found.power) == pytest.approx(2 * db(unit / pilot_unit), abs=0.2)


@pytest.mark.parametrize("samples", [-20, 0.3, 25])
def test_timing_is_found(plain, samples):
    h, pilots, y, usual = plain
    late = h * np.exp(-2j * np.pi * samples * np.arange(240) / 240)[:, None]
    found = qchest.receive(send(late, pilots), pilots, array=4)
    assert error_db(late, found) < usual + 0.3
    assert np.median(found.delay - qchest.receive(y, pilots).delay) == pytest.approx(samples, abs=0.1)


@pytest.mark.parametrize("leaks", [False, True])
def test_each_users_frequency_offset_is_found(plain, leaks):
    h, pilots, _, usual = plain
    hertz = np.array([700, -350])[:, None, None, None]
    turned = h * np.exp(2j * np.pi * hertz * TURNS_PER_HERTZ * np.arange(14)[:, None, None])
    within = np.exp(2j * np.pi * leaks * hertz / SPACING * (np.arange(240)[:, None] - 119.5) / 240)
    r = np.sum(in_time(pilots[..., None] * turned) * within, axis=1) + 0.1 * white(3, SLOTS, 14, 240, 4)
    found = qchest.receive(r, pilots, array=4, domain="time", spacing=SPACING)
    assert error_db(turned, found) < usual + 0.5
    np.testing.assert_allclose(found.frequency_offset - hertz.ravel(), 0, atol=15)


def test_a_dc_offset_is_found(plain):
    h, pilots, y, usual = plain
    offsets = 0.3 * np.exp(1j * np.arange(4))
    found = qchest.receive(in_time(y) + offsets, pilots, array=4, domain="time")
    assert error_db(h, found) < usual + 0.2
    np.testing.assert_allclose(found.dc_offset - offsets, 0, atol=0.03)
    assert not qchest.receive(y, pilots).dc_offset.any()


@pytest.mark.parametrize(("doppler", "symbols", "most"), [(200, (2, 11), -29), (800, (2, 5, 8, 11), -23)])
def test_motion_is_followed(doppler, symbols, most):
    h = channels(doppler=doppler)
    pilots = pilots_for(h, symbols=symbols)
    found = qchest.receive(send(h, pilots), pilots, array=4, spacing=SPACING)
    assert error_db(h, found) < most
    # The offset takes the mean shift, and both together have the rays' mean square.
    assert np.sqrt(np.mean(found.doppler**2 + 2 * found.frequency_offset**2)) == pytest.approx(doppler, rel=0.25)


@pytest.mark.parametrize(
    ("pattern", "users", "symbols", "subcarriers", "most"),
    [
        ("type 1", 4, (2, 11), 120, -30),
        ("type 1", 8, (2, 3, 10, 11), 120, -32),
        ("type 2", 6, (2, 11), 120, -28),
        ("lte", 2, (0, 4, 7, 11), 180, -29),
        ("lte", 1, (0, 4), 90, -25),
        ("random", 3, (2, 11), 120, -32),
        ("scattered", 2, (1, 6, 12), 120, -28),
        ("combs", 2, (2,), 120, -28),
        ("combs", 2, (2, 11), 48, -29),
        ("combs", 2, (2, 11), 12, -25),
        ("full", 1, range(14), 48, -39),
    ],
)
def test_any_pilots(pattern, users, symbols, subcarriers, most):
    h = channels(users, subcarriers, slots=48 if subcarriers < 100 else 12)
    pilots = pilots_for(h, pattern, symbols)
    assert error_db(h, qchest.receive(send(h, pilots), pilots, array=4)) < most


def test_a_comb_that_skips_dc_takes_no_path_for_its_alias():
    h = channels(subcarriers=40, array=8, slots=150)
    pilots = np.insert(pilots_for(h), 20, 0, axis=-1)[..., :40]
    found = qchest.receive(send(h, pilots, 0.1), pilots, array=8, check=False)
    assert np.ptp(found.delay_range, axis=-1).max() < 20 and error_db(h, found, 0.1) < -20


def test_each_user_has_its_own_allocation():
    h, f = channels(3, slots=64), np.arange(240)
    inside = np.array([(f < 48) | (f >= 192), (f >= 24) & (f < 120), (f >= 96) & (f < 108)])
    pilots = pilots_for(h, "type 1") * inside[:, None]
    found = qchest.receive(send(h, pilots), pilots, array=4)
    for user, own in enumerate(inside):
        assert error_db(h, found, where=np.s_[:, user, :, own]) < -24
        assert -1 < error_db(h, found, where=np.s_[:, user, :, ~own]) <= 1e-3


@pytest.mark.parametrize(("array", "polarizations", "most"), [((2, 4), 1, -33), ((2, 2), 2, -31.5), (32, 1, -34)])
def test_any_array(array, polarizations, most):
    h = channels(1, 96, array, slots=8)
    h = np.concatenate([h, 0.6j * h + 0.3 * channels(1, 96, array, slots=8, seed=1)][:polarizations], axis=-1)
    pilots = pilots_for(h)
    assert error_db(h, qchest.receive(send(h, pilots), pilots, array=array, polarizations=polarizations)) < most


def test_another_cell_is_rejected(plain):
    h, pilots, *_ = plain
    y = send(h[:, :1], pilots[:, :1]) + h[:, 1] * qpsk(5, SLOTS, 14, 240, 1)
    found = qchest.receive(y, pilots[:, :1], array=4)
    as_white = qchest.receive(y, pilots[:, :1], array=4, noise_variance=1 + NOISE)
    assert error_db(h[:, :1], found, 1 + NOISE) < error_db(h[:, :1], as_white, None) - 1.5
    blocks = h[:, 1, 0].reshape(SLOTS, 20, 12, 4)
    truth = np.einsum("tbfm,tbfn->tbmn", blocks, blocks.conj()) / 12
    assert qchest.nmse(truth, found.noise_covariance) < -9


@pytest.mark.parametrize("gain", [0, 1e-3, 0.1])
@pytest.mark.parametrize("array", [None, 4])
def test_a_weak_or_dead_antenna_does_not_overrule_the_others(plain, gain, array):
    h, pilots = plain[:2]
    gains = np.array([1, gain, 1, 1])
    found = qchest.receive(send(h, pilots) * gains, pilots, array=array)
    assert error_db(h * gains, found, NOISE * gains**2) < -31


@pytest.mark.parametrize("is_told", [False, True])
def test_each_antenna_has_its_own_noise(plain, is_told):
    h, pilots, _, usual = plain
    noise = NOISE * np.array([100, 1, 1, 2])
    found = qchest.receive(send(h, pilots, noise), pilots, array=4, noise_variance=noise if is_told else None)
    np.testing.assert_allclose(found.noise_variance.mean(0), noise, rtol=0.1)
    errors = np.mean(np.abs(found.channels - h) ** 2, axis=(0, 1, 2, 3))
    reported = np.mean(found.variances.mean((2, 3))[..., None] * found.error_shares, axis=(0, 1))
    assert db(errors[1:3]) < usual + 2.5 and np.all(np.abs(10 * np.log10(reported / errors)) < 2.5)


@pytest.mark.parametrize("floor_db", [-25, -10, 40])
@pytest.mark.parametrize("noise", [0.1, 1e-3])
def test_floors_and_white_channels_are_never_behind_least_squares(floor_db, noise):
    h = channels(1, 64, 3, floor_db=floor_db, ripple_db=1, phase_error=90, frequency_offset=300)
    pilots = pilots_for(h, "full")
    found = qchest.receive(send(h, pilots, noise), pilots)
    assert qchest.nmse(h, found.channels) < db(noise / 2) + 0.3
    # Between the pilots, the variances allow for the largest offsets being aliases.
    assert error_db(h, found, noise, np.s_[:, :, [2, 11]]) < db(noise / 2) + 0.5
    assert db(found.variances) > db(abs(found.channels - h) ** 2) - 2


@pytest.mark.parametrize("antennas", [2, 8])
@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_one_pilot_symbol_tells_rough_ripple_from_noise(antennas, noise):
    h = channels(1, 64, antennas)[:, :, :1] * np.exp(0.15 * white(7, 64, 1))
    pilots = pilots_for(h, "full", [0])
    found = qchest.receive(send(h, pilots, noise), pilots)
    error = db(np.abs(found.channels - h) ** 2)
    assert error < min(db(noise) + 0.3, db(found.variances))
    assert db(found.noise_variance) == pytest.approx(db(noise), abs=1)


def test_sparse_pilots_that_show_no_path_leave_a_variance_of_the_order_of_the_input():
    h = channels(1, 90, 1, slots=100)
    pilots = pilots_for(h, "lte", (0, 4))
    found = qchest.receive(send(h, pilots, 2), pilots, check=False)
    assert np.sum(found.misfit > 0.5) > 5 and found.variances.mean(axis=(1, 2, 3)).max() < 50


def test_a_weak_interferer_is_not_taken_for_ripple(plain):
    h, other = plain[0][:, :1, :1], 0.1 * plain[0][:, 1, :1] * qpsk(5, SLOTS, 1, 240, 1)
    pilots = pilots_for(h, "full", [0])
    found = qchest.receive(send(h, pilots, 1e-3) + other, pilots, array=4)
    assert error_db(h, found, 0.011) < db(0.011) - 10


@pytest.mark.parametrize("bits", [2, 3])
@pytest.mark.parametrize(("pattern", "symbols"), [("combs", (2, 11)), ("lte", (0, 4, 7, 11))])
def test_variances_hold_behind_adcs_with_data_beside_the_pilots(pattern, symbols, bits):
    h = channels(1)
    pilots = pilots_for(h, pattern, symbols)
    r = qchest.Quantizer.design(bits)(in_time(send(h, pilots)).astype(np.complex64))
    assert error_db(h, qchest.receive(r, pilots, domain="time", bits=bits, array=4), None) < -18


@pytest.mark.parametrize(("bits", "snr_db", "most"), [(1, 5, -10), (2, 10, -16.5), (4, 20, -26), (12, 20, -27.5)])
def test_adcs_in_labels_or_codes(bits, snr_db, most):
    h = channels(1, 64, 16)[:, :, :1]
    station = qchest.Station(bits, snr_db, subcarriers=64)
    r, told = station.observe(h[:, 0, 0]), {"array": 16, "bits": bits, "domain": "time"}
    found = qchest.receive(r, station.pilot_grid, **told)
    error = error_db(h, found, None)
    assert error < most and db(found.noise_variance) == pytest.approx(-snr_db, abs=2)
    step = np.diff(station.quantizer.labels)[0]
    codes = np.round(r / step + (2 ** (bits - 1) - 0.5) * (1 + 1j))
    assert error_db(h / step, qchest.receive(codes, station.pilot_grid, **told), None) == pytest.approx(error, abs=0.3)
    if 1 < bits < 8:
        assert db(np.abs(qchest.receive(r, station.pilot_grid, method="bussgang", **told).channels - h) ** 2) > error
        assert np.mean(found.adc_load) == pytest.approx(np.sqrt(0.5 + 0.5 * 10 ** (-snr_db / 10)) / step, rel=0.1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"pilots": lambda h: pilots_for(h, seed=9)}, "pilot grid"),
        ({"pilots": lambda h: pilots_for(h, symbols=(2,), seed=9)}, "pilot grid"),
        ({"pilots": lambda h: pilots_for(h, symbols=(2,), seed=9), "noise_variance": NOISE}, "pilot grid"),
        ({"domain": "time"}, "time or in frequency"),
        ({"noise_variance": NOISE / 30}, "more noise"),
        ({"delay_range": (30, 40)}, "delay range"),
    ],
)
def test_what_does_not_fit_is_named_and_doubted(plain, fault, cause):
    h, pilots, y, _ = plain
    told = {name: value for name, value in fault.items() if name != "pilots"}
    with pytest.warns(qchest.QchestWarning, match=cause) as caught:
        found = qchest.receive(y, fault.get("pilots", lambda _: pilots)(h), **told)
    assert len(caught) == 1 and np.all(found.misfit > 0.5)
    assert db(found.variances) > db(np.abs(found.channels - h) ** 2) - 2


def test_paths_that_outreach_the_pilots_are_named():
    # The pilots tell 40 samples apart.
    paths = np.exp(-2j * np.pi * np.arange(240)[:, None] * [0, 8, 15, 23, 31, 46] / 240) @ white(0, SLOTS, 1, 1, 6, 2)
    h = np.broadcast_to(paths / np.sqrt(6), (SLOTS, 1, 14, 240, 2))
    pilots = pilots_for(h, "lte", (0,))
    with pytest.warns(qchest.QchestWarning, match="denser"):
        found = qchest.receive(send(h, pilots), pilots)
    assert np.mean(found.misfit > 0.5) > 0.7 and db(found.variances) > -15


def test_motion_that_is_denied_is_named():
    h = channels(doppler=400)
    with pytest.warns(qchest.QchestWarning, match="faster"):
        found = qchest.receive(send(h, pilots_for(h)), pilots_for(h), doppler=0)
    assert db(found.variances) > db(np.abs(found.channels - h) ** 2) - 2


def test_a_slot_depends_on_no_other_nor_on_the_threads(plain):
    _, pilots, y, _ = plain
    y, pilots = y[:4].copy(), pilots[:4].copy()
    y[1], pilots[2] = 0, pilots[3]
    with pytest.warns(qchest.QchestWarning, match="2 of 4 slot.*slot 1"):
        found = pickle.loads(
            pickle.dumps(qchest.receive(y.reshape(2, 2, 14, 240, 4), pilots.reshape(2, 2, 2, 14, 240)))
        )
    assert (found.misfit > 0.5).tolist() == [[False, True], [True, False]]
    assert found.noise_covariance.shape == (2, 2, 20, 4, 4) and not found.channels[0, 1].any()
    with qchest.threads(1):
        np.testing.assert_array_equal(qchest.receive(y[3], pilots[3]).channels, found.channels[1, 1])
    assert qchest.receive(y[:0], pilots[0]).channels.shape == (0, 2, 14, 240, 4)


def test_bad_input_is_refused_with_its_slot(plain):
    _, pilots, y, _ = plain
    broken = y.copy()
    broken[5, 3, 7, 1] = np.nan
    for arguments, told, cause in [
        ((broken, pilots), {}, "slot 5 .*NaN"),
        ((y[..., 0], pilots), {}, "shape"),
        ((y, pilots[:3]), {}, "shape"),
        ((y, pilots), {"array": 2}, "polarizations=2"),
        ((y, pilots), {"bits": 3}, "slot 0 .*levels"),
        ((y, pilots), {"doppler": 300}, "spacing"),
        ((y, pilots), {"doppler": [0, 0, 0]}, "each user"),
        ((y, pilots), {"noise_variance": -1}, "noise variance"),
        ((y, pilots), {"domain": "space"}, "domain"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qchest.receive(*arguments, **told)


def test_small_and_odd_slots_give_finite_answers():
    rng = np.random.default_rng(0)
    for case in range(300):
        users, symbols, subcarriers, antennas = rng.integers(1, [4, 5, 30, 4])
        pilots = qpsk(case, users, symbols, subcarriers) * (rng.random((users, symbols, subcarriers)) < rng.random())
        pilots[:, rng.integers(symbols), rng.integers(subcarriers)] = 1
        y = np.einsum("usf,un->sfn", pilots, white(case, users, antennas))
        y = y + rng.choice([0, 0.1, 10]) * white(case, *y.shape)
        told = {"noise_variance": rng.choice([None, 0, 0.01]), "array": rng.choice([None, antennas])}
        if case % 3 == 0:
            y, told["bits"] = qchest.Quantizer.design(1 + case % 4)(in_time(y)), 1 + case % 4
        found = qchest.receive(y, pilots, check=False, domain="time" if case % 3 == 0 else "frequency", **told)
        assert all(np.isfinite(values).all() for values in found.__getstate__().values()), case
        assert np.all(found.variances >= 0), case


def test_a_few_paths_on_a_full_carrier_are_seen_on_the_whole_band():
    delays = np.random.default_rng(0).uniform(0, 30, (4, 1, 1, 1, 6)) + 60 * np.arange(6)
    band = np.exp(-2j * np.pi * delays * np.arange(3276)[:, None] / 3276)
    h = np.repeat(band @ white(1, 4, 1, 1, 6, 4) / np.sqrt(6), 14, axis=2)
    pilots = pilots_for(h)
    y = send(h, pilots)
    found = qchest.receive(y, pilots)
    thirds = [qchest.receive(*part).channels for part in zip(np.split(y, 3, 2), np.split(pilots, 3, 3), strict=True)]
    # Three times the pilots for the same paths are worth up to 4.8 dB.
    assert qchest.nmse(h, found.channels) < qchest.nmse(h, np.concatenate(thirds, 3)) - 3
    assert abs(10 * np.log10(found.variances.mean() / np.mean(np.abs(found.channels - h) ** 2))) < 2


@pytest.mark.parametrize("pattern", ["lte", "combs"])
def test_a_flat_channel_is_followed_as_its_direction_turns(pattern):
    turns = np.exp(2j * np.pi * 300 * TURNS_PER_HERTZ * np.arange(14)[:, None] * [-1, 1])
    h = np.repeat((turns @ white(1, SLOTS, 1, 2, 8))[..., None, :], 72, axis=3) / np.sqrt(2)
    pilots = pilots_for(h, pattern, (2, 3, 10, 11))
    found = qchest.receive(send(h, pilots), pilots)
    # Holding the channel still would leave -12 dB, and keeping its first direction -17 dB.
    assert qchest.nmse(h, found.channels) < -30
    # The variances allow for a whole Doppler spectrum, and these are two tones.
    assert qchest.nmse(h, found.channels) - 2 < db(found.variances) - db(abs(h) ** 2) < -26
