// Two users send QPSK to four antennas, and libqchest gives their soft bits. This is C99 and C++.
//
//   cc receive.c $(pkg-config --cflags --libs qchest) -lm -o receive && ./receive
#include <math.h>
#include <qchest.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { USERS = 2, ANTENNAS = 4, SYMBOLS = 14, SUBCARRIERS = 72, PILOTS = SUBCARRIERS, BITS = 2 * 12 * SUBCARRIERS };
static const size_t PILOT_SYMBOLS[] = {2, 11};

// As a radio holds a slot: I and Q in 16 bits, one antenna after another.
static int16_t samples[ANTENNAS][SYMBOLS][SUBCARRIERS][2];
static qchest_complex pilots[USERS][PILOTS];
static int sent[USERS][BITS];
static int8_t llrs[USERS][BITS];

// Zero is each field's default.
#define START(value) (memset(&(value), 0, sizeof(value)), (value).size = sizeof(value))

static void check(int32_t code) {
  if (code != QCHEST_OK) {
    fprintf(stderr, "error %d: %s\n", (int)code, qchest_last_error());
    exit(1);
  }
}

// Stands in for the air. Each user has one path, with a delay and a direction of its own.
static void transmit(void) {
  int16_t *parts = (int16_t *)samples;
  for (size_t at = 0; at < sizeof samples / sizeof *parts; at++) parts[at] = (int16_t)(rand() % 201 - 100);
  for (int user = 0; user < USERS; user++) {
    int pilot = 0, bit = 0;
    for (size_t s = 0; s < SYMBOLS; s++) {
      int has_pilots = s == PILOT_SYMBOLS[0] || s == PILOT_SYMBOLS[1];
      for (int f = has_pilots ? user : 0; f < SUBCARRIERS; f += 1 + has_pilots) {
        int first = rand() % 2, second = rand() % 2;
        qchest_complex x = {first ? -0.7071f : 0.7071f, second ? -0.7071f : 0.7071f};
        if (has_pilots) {
          pilots[user][pilot++] = x;
        } else {
          sent[user][bit++] = first;
          sent[user][bit++] = second;
        }
        for (int n = 0; n < ANTENNAS; n++) {
          double phase = (0.4 + 1.3 * user) * n - 0.1 * (1 + user) * f;
          samples[n][s][f][0] += (int16_t)(1000 * (x.re * cos(phase) - x.im * sin(phase)));
          samples[n][s][f][1] += (int16_t)(1000 * (x.re * sin(phase) + x.im * cos(phase)));
        }
      }
    }
  }
}

int main(void) {
  // Once: a receiver, and a worker for each thread.
  qchest_config config;
  START(config);
  config.effort = QCHEST_EFFORT_FAST;
  config.spacing = 30e3;
  qchest_receiver *receiver;
  qchest_worker *worker;
  check(qchest_receiver_new(&config, &receiver));
  check(qchest_worker_new(receiver, &worker));

  qchest_grid grid;
  START(grid);
  grid.values = samples;
  grid.count = ANTENNAS * SYMBOLS * SUBCARRIERS;
  grid.format = QCHEST_FORMAT_CI16;
  grid.symbols = SYMBOLS, grid.symbol_stride = SUBCARRIERS;
  grid.subcarriers = SUBCARRIERS, grid.subcarrier_stride = 1;
  grid.antennas = ANTENNAS, grid.antenna_stride = SYMBOLS * SUBCARRIERS;

  // What the scheduler knows. It may change with every slot.
  qchest_user users[USERS];
  for (int user = 0; user < USERS; user++) {
    START(users[user]);
    users[user].subcarriers = SUBCARRIERS;
    users[user].symbols = SYMBOLS;
    users[user].pilot_symbols = PILOT_SYMBOLS;
    users[user].pilot_symbol_count = 2;
    users[user].pilot_mask = 0x555u << user;
    users[user].pilots = pilots[user];
    users[user].pilot_count = PILOTS;
    users[user].modulation = QCHEST_MODULATION_QPSK;
  }
  qchest_slot slot;
  START(slot);
  slot.users = users;
  slot.user_count = USERS;

  qchest_outputs outputs;
  START(outputs);
  outputs.llrs = llrs;
  outputs.llr_count = USERS * BITS;
  outputs.llr_format = QCHEST_LLR_I8;
  outputs.llr_sign = QCHEST_SIGN_ZERO_POSITIVE;

  int wrong = 0;
  for (int t = 0; t < 3; t++) {
    transmit();
    check(qchest_receive(worker, &grid, &slot, &outputs));
    for (int user = 0; user < USERS; user++) {
      qchest_user_findings found;
      START(found);
      check(qchest_read_user(worker, (size_t)user, &found));
      for (int bit = 0; bit < BITS; bit++) wrong += (llrs[user][bit] < 0) != sent[user][bit];
      printf("slot %d, user %d: delay %.1f samples, misfit %.2f\n", t, user, found.delay, found.misfit);
    }
  }
  printf("%d of %d bits are wrong\n", wrong, 3 * USERS * BITS);

  qchest_worker_free(worker);
  qchest_receiver_free(receiver);
  return wrong != 0;
}
