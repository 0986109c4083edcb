// libqchest: an OFDM slot receiver and a narrowband channel estimator. MIT or Apache-2.0.
//
// - Start every struct with zeros, and set its `size` to its sizeof. Zero is each field's default. Later releases only add fields.
// - A function that can fail returns QCHEST_OK or an error's code, and qchest_last_error then names the cause.
// - Counts and strides are in values of the array's type. The library keeps no pointer after a call.
// - A pointer is null or valid for its count, and no output overlaps another array.
// - Threads may share a model and a receiver. A worker and an estimator serve one thread at a time.

#ifndef QCHEST_H
#define QCHEST_H

// cbindgen has written this file from the sources of crates/c.

#include <stddef.h>
#include <stdint.h>

// All is well.
#define QCHEST_OK 0

// A pointer is null or not aligned.
#define QCHEST_ERROR_POINTER 1

// A count, a stride or a struct's size does not fit.
#define QCHEST_ERROR_SIZE 2

// A setting or a value cannot be.
#define QCHEST_ERROR_INVALID 3

// A file cannot be read.
#define QCHEST_ERROR_FILE 4

// There is too little memory.
#define QCHEST_ERROR_MEMORY 5

// A fault of the library. Please report it.
#define QCHEST_ERROR_INTERNAL 6

// The misfit is at most one half.
#define QCHEST_CAUSE_NONE 0

// The pilots show no paths: they are not those that were sent, or nobody has sent.
#define QCHEST_CAUSE_PILOTS 1

// There is far more noise than was told.
#define QCHEST_CAUSE_NOISE 2

// A channel changes far faster than was told.
#define QCHEST_CAUSE_MOTION 3

// Paths lie outside the delays that were told.
#define QCHEST_CAUSE_DELAYS 4

// The pilots are too sparse for the delays.
#define QCHEST_CAUSE_ALIASES 5

// The slot uses only two of the ADCs' levels.
#define QCHEST_CAUSE_LEVELS 6

// The data does not fit its constellation.
#define QCHEST_CAUSE_DATA 7

// The slot could not be read, and was skipped.
#define QCHEST_CAUSE_SKIPPED 8

// Two floats.
#define QCHEST_FORMAT_CF32 0

// Two `int16_t`.
#define QCHEST_FORMAT_CI16 1

// Two `uint16_t`, each the upper half of a float.
#define QCHEST_FORMAT_CBF16 2

// All stages, on the threads of a pool that the library starts. `RAYON_NUM_THREADS` sets their number.
#define QCHEST_EFFORT_BEST 0

// From the first estimate straight to the soft bits, on the calling thread.
#define QCHEST_EFFORT_FAST 1

// A resource grid, from the lowest subcarrier to the highest.
#define QCHEST_DOMAIN_FREQUENCY 0

// Each symbol's samples without the prefix.
#define QCHEST_DOMAIN_TIME 1

// Behind ADCs, use their cells.
#define QCHEST_METHOD_EP 0

// Take their distortion for noise.
#define QCHEST_METHOD_BUSSGANG 1

// No data is detected.
#define QCHEST_MODULATION_NONE 0

// As in NR (TS 38.211, 5.1), and so are all but 8-PSK.
#define QCHEST_MODULATION_BPSK 1

// With every second symbol turned by a quarter.
#define QCHEST_MODULATION_HALF_PI_BPSK 2

// Two bits a symbol.
#define QCHEST_MODULATION_QPSK 3

// Three. The point at k eighths of a turn has the label k ^ (k >> 1).
#define QCHEST_MODULATION_8PSK 4

// Four.
#define QCHEST_MODULATION_QAM16 5

// Six.
#define QCHEST_MODULATION_QAM64 6

// Eight.
#define QCHEST_MODULATION_QAM256 7

// Ten.
#define QCHEST_MODULATION_QAM1024 8

// Twelve.
#define QCHEST_MODULATION_QAM4096 9

// The user's own `points`.
#define QCHEST_MODULATION_POINTS 10

// Floats, within 20 times their scale.
#define QCHEST_LLR_F32 0

// `int8_t`, rounded and held within 127.
#define QCHEST_LLR_I8 1

// LLRs are log P(1)/P(0).
#define QCHEST_SIGN_ONE_POSITIVE 0

// They are log P(0)/P(1), as most decoders in radios take them.
#define QCHEST_SIGN_ZERO_POSITIVE 1

// A model that is prepared for a receiver.
typedef struct qchest_estimator qchest_estimator;

// A trained model.
typedef struct qchest_model qchest_model;

// Receives OFDM slots through its workers.
typedef struct qchest_receiver qchest_receiver;

// Receives one slot at a time, and keeps its memory between them.
typedef struct qchest_worker qchest_worker;

// A slot's.
typedef struct qchest_findings {
  // `sizeof(qchest_findings)`.
  size_t size;
  // So many LLRs were written.
  size_t llr_count;
  // The largest of its users', from 0 to 1. Above one half it is bad.
  float misfit;
  // A `QCHEST_CAUSE`. Later releases may add others.
  uint32_t cause;
  // With interference, as a mean over the antennas.
  float noise_variance;
  // The deviation of the ADCs' input in their steps, or zero.
  float adc_load;
} qchest_findings;

// One user's. Delays are in samples, and frequencies in Hz if the spacing is told.
typedef struct qchest_user_findings {
  // `sizeof(qchest_user_findings)`.
  size_t size;
  // Nonzero if it has sent anything.
  uint32_t is_active;
  // A `QCHEST_CAUSE`.
  uint32_t cause;
  // From 0 to 1.
  float misfit;
  // The channel's, per antenna.
  float power;
  // That of the strongest path.
  float delay;
  // That of the first.
  float first_delay;
  // That of the last.
  float last_delay;
  // With the mean Doppler shift.
  float frequency_offset;
  // The largest shift of Clarke's spectrum.
  float doppler;
  // After the equaliser, as a ratio. It is zero unless the symbols were asked for.
  float mean_sinr;
  // Likewise, the root mean square of their error over the constellation's.
  float evm;
} qchest_user_findings;

// It lies in memory as C's float complex and C++'s `std::complex<float>` do.
typedef struct qchest_complex {
  // The real part.
  float re;
  // The imaginary part.
  float im;
} qchest_complex;

// One antenna's.
typedef struct qchest_antenna_findings {
  // `sizeof(qchest_antenna_findings)`.
  size_t size;
  // With interference.
  float noise_variance;
  // On a sample in time, where the pilots show one.
  struct qchest_complex dc_offset;
  // The factor on the conjugate of its samples, where that stands out.
  struct qchest_complex iq_imbalance;
} qchest_antenna_findings;

// One user's receiver. Its ADCs are uniform, with the step that suits their input.
typedef struct qchest_estimator_config {
  // `sizeof(qchest_estimator_config)`.
  size_t size;
  // For channels of the model's mean power.
  double snr_db;
  // The resolution of the ADCs, or zero for none.
  uint32_t bits;
  // A `QCHEST_METHOD`.
  uint32_t method;
  // P pilots, or null for the model's own.
  const struct qchest_complex *pilots;
  // P, or zero.
  size_t pilot_count;
} qchest_estimator_config;

// What holds for all slots.
typedef struct qchest_config {
  // `sizeof(qchest_config)`.
  size_t size;
  // A `QCHEST_EFFORT`.
  uint32_t effort;
  // A `QCHEST_DOMAIN`.
  uint32_t domain;
  // The resolution of coarse uniform ADCs, whose labels or codes the samples are; or zero.
  uint32_t bits;
  // A `QCHEST_METHOD`.
  uint32_t method;
  // Those of a calibrated panel, or zero for a line.
  uint32_t array_rows;
  // Its columns, or zero if nothing is known of the antennas.
  uint32_t array_columns;
  // Nonzero if the array has all antennas of one polarisation, and then those of the other.
  uint32_t has_two_polarizations;
  // Nonzero if a slot with a NaN, or off the levels, gives zeros and `QCHEST_CAUSE_SKIPPED` in place of an error.
  uint32_t skips_bad_slots;
  // That of the subcarriers in Hz. If it is zero, frequencies count in spacings.
  double spacing;
  // That of the radio, in whose samples delays and the prefix count; or zero for the grid's.
  size_t fft_size;
  // The usual cyclic prefix in samples, or zero for a fourteenth of a symbol.
  size_t prefix;
  // A site's wideband model, or null.
  const struct qchest_model *model;
} qchest_config;

// Complex values in any unit. That of symbol s, subcarrier f and antenna n is value number s * `symbol_stride` + f * `subcarrier_stride` +
// n * `antenna_stride`. Floats with the antennas side by side, and no gaps, are not copied.
typedef struct qchest_grid {
  // `sizeof(qchest_grid)`.
  size_t size;
  // The first value.
  const void *values;
  // The number of complex values that may be read from there.
  size_t count;
  // A `QCHEST_FORMAT`.
  uint32_t format;
  // S.
  size_t symbols;
  // F.
  size_t subcarriers;
  // N.
  size_t antennas;
  // From one symbol to the next.
  size_t symbol_stride;
  // From one subcarrier to the next.
  size_t subcarrier_stride;
  // From one antenna to the next.
  size_t antenna_stride;
} qchest_grid;

// One user or layer in one slot. Its allocation is a rectangle with pilots in some symbols. For anything else, such as hops or tracking
// pilots, give `pilot_grid` and `data_grid` instead.
typedef struct qchest_user {
  // `sizeof(qchest_user)`.
  size_t size;
  // The first of its allocation.
  size_t first_subcarrier;
  // Their number.
  size_t subcarriers;
  // The first that may hold its data.
  size_t first_symbol;
  // Their number.
  size_t symbols;
  // The slot's symbols that hold its pilots, in rising order.
  const size_t *pilot_symbols;
  // Their number.
  size_t pilot_symbol_count;
  // Bit k is set if subcarrier k of every twelve has a pilot there, counted from `first_subcarrier`. NR's type 1 has 0x555.
  uint32_t pilot_mask;
  // The same for data in those symbols.
  uint32_t data_mask;
  // As they are sent, with any boost and cover code: symbol by symbol, from the lowest subcarrier up.
  const struct qchest_complex *pilots;
  // Their number.
  size_t pilot_count;
  // (S, F) pilots, which are zero where there is none; or null.
  const struct qchest_complex *pilot_grid;
  // With that, (S, F) bytes that are nonzero on its data; or null.
  const uint8_t *data_grid;
  // A `QCHEST_MODULATION`.
  uint32_t modulation;
  // Nonzero if each symbol's data has passed a unitary DFT.
  uint32_t is_spread;
  // A power of two of them in the pilots' unit. The index of each is its bits, with the first one highest.
  const struct qchest_complex *points;
  // Their number.
  size_t point_count;
} qchest_user;

// Who sends in a slot, and what else is known of it. Each array but the users may be null.
typedef struct qchest_slot {
  // `sizeof(qchest_slot)`.
  size_t size;
  // U of them. One with no pilots is not scheduled.
  const struct qchest_user *users;
  // U.
  size_t user_count;
  // N variances of noise and interference, in the square of the grid's unit.
  const float *noise_variances;
  // U largest Doppler shifts.
  const double *dopplers;
  // U frequency offsets.
  const double *frequency_offsets;
  // U pairs of a first and a last delay.
  const double *delay_ranges;
  // S radians by which all of a symbol was turned.
  const double *symbol_phases;
  // S seconds at which the symbols start.
  const double *times;
  // So many subcarriers share a precoder, counted from the grid's first; or zero.
  size_t precoding_group;
  // A decoder's LLRs in nats, in the order and with the sign of the outputs'.
  const float *priors;
  // Their number, or zero.
  size_t prior_count;
} qchest_slot;

// Room for results. What has a count of zero is not written, and at the fast effort costs nothing.
typedef struct qchest_outputs {
  // `sizeof(qchest_outputs)`.
  size_t size;
  // Those of the data alone: by user, symbol, subcarrier and bit.
  void *llrs;
  // There is room for so many. The findings say how many were written.
  size_t llr_count;
  // A `QCHEST_LLR`.
  uint32_t llr_format;
  // A `QCHEST_SIGN`.
  uint32_t llr_sign;
  // Steps to a nat. Zero stands for 1 with floats, and 6 with `int8_t`.
  float llr_scale;
  // So many users in a row are one code word, and take turns element by element, as NR's layers do.
  uint32_t layers;
  // (U, S, F, N), in the grid's unit over the pilots'.
  struct qchest_complex *channels;
  // U * S * F * N.
  size_t channel_count;
  // With the channels, their (U, S, F) expected squared errors.
  float *variances;
  // U * S * F.
  size_t variance_count;
  // (U, S, F) from the linear equaliser, without bias.
  struct qchest_complex *symbols;
  // With those, one over the variance of each one's error.
  float *sinr;
  // U * S * F, for each of the two.
  size_t symbol_count;
} qchest_outputs;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The release, such as "0.1.0".
const char *qchest_version(void);

// The cause and the fix of this thread's last error, in UTF-8. It stays valid until the thread's next error.
const char *qchest_last_error(void);

// Writes those of the worker's last slot.
int32_t qchest_read_findings(const struct qchest_worker *worker, struct qchest_findings *out);

// Writes those of one of its users.
int32_t qchest_read_user(const struct qchest_worker *worker,
                         size_t user,
                         struct qchest_user_findings *out);

// Writes those of one of its antennas.
int32_t qchest_read_antenna(const struct qchest_worker *worker,
                            size_t antenna,
                            struct qchest_antenna_findings *out);

// Loads a model's file, whose path is in UTF-8.
int32_t qchest_model_load(const char *path, struct qchest_model **out);

// Frees a model, or nothing. What was made of it stays usable.
void qchest_model_free(struct qchest_model *model);

// The number of a model's antennas, N; or zero for null.
size_t qchest_model_antennas(const struct qchest_model *model);

// Prepares a narrowband model. That takes some milliseconds, so do it when the SNR changes and not for each observation.
int32_t qchest_estimator_new(const struct qchest_model *model,
                             const struct qchest_estimator_config *config,
                             struct qchest_estimator **out);

// Frees an estimator, or nothing.
void qchest_estimator_free(struct qchest_estimator *estimator);

// Writes the 2 ^ bits values that the ADCs put out, in rising order. They are in the unit of the model's channels.
int32_t qchest_estimator_labels(const struct qchest_estimator *estimator,
                                float *labels,
                                size_t count);

// Estimates T channels on the calling thread. The (T, P, N) observations are the ADCs' labels. The channels are (T, N), and their T
// expected squared errors per antenna may be null.
int32_t qchest_estimate(struct qchest_estimator *estimator,
                        const struct qchest_complex *observations,
                        size_t observation_count,
                        struct qchest_complex *channels,
                        size_t channel_count,
                        float *variances);

// Makes a receiver.
int32_t qchest_receiver_new(const struct qchest_config *config, struct qchest_receiver **out);

// Frees a receiver, or nothing. Its workers stay usable.
void qchest_receiver_free(struct qchest_receiver *receiver);

// Makes a worker for one thread at a time.
int32_t qchest_worker_new(const struct qchest_receiver *receiver, struct qchest_worker **out);

// Frees a worker, or nothing.
void qchest_worker_free(struct qchest_worker *worker);

// Receives one slot. After an error, the outputs may hold anything, and the worker stays usable.
int32_t qchest_receive(struct qchest_worker *worker,
                       const struct qchest_grid *grid,
                       const struct qchest_slot *slot,
                       const struct qchest_outputs *outputs);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* QCHEST_H */
