/* A stand-in for libhackrf's transmit side, which takes samples at the real pace.
 *
 * Like the library, it keeps four transfers of 256 KiB under way, and refills each as soon as it
 * has passed into the board's buffer of 32 KiB. A retune takes effect at once, whatever is queued.
 *
 * It appends to the file that STANDIN_LOG names, with times in Unix seconds:
 *   tune TIME HERTZ    for each retune
 *   signal START END   for each stretch of samples other than zero, as it would leave the antenna
 *   stall START END    when this computer left the board without samples
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define TRANSFERS 4
#define SAMPLES 131072 /* in a transfer */
#define BOARD_SAMPLES 16384

typedef struct {
    void *device;
    uint8_t *buffer;
    int buffer_length, valid_length;
    void *rx_context, *tx_context;
} transfer;

typedef struct {
    char **serial_numbers;
    int *board_ids, *usb_indices, count;
} device_list;

static struct {
    double rate;
    int (*fill)(transfer *);
    void *context;
    pthread_t thread;
    atomic_int streaming;
} board;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_REALTIME, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

static void sleep_until(double moment) {
    struct timespec t = {(time_t)moment, (long)((moment - (time_t)moment) * 1e9)};
    while (clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &t, NULL)) {}
}

static void note(const char *what, double first, double second) {
    FILE *file = fopen(getenv("STANDIN_LOG"), "a");
    fprintf(file, "%s %.6f %.6f\n", what, first, second);
    fclose(file);
}

static void note_signal(const uint16_t *samples, double start) {
    for (int at = 0; at < SAMPLES; at++) {
        int first = at;
        while (at < SAMPLES && samples[at]) at++;
        if (at > first) note("signal", start + first / board.rate, start + at / board.rate);
    }
}

static void *stream(void *unused) {
    static uint16_t samples[SAMPLES]; /* each is a byte of I and a byte of Q */
    double completes[TRANSFERS] = {0}, free_at = 0;
    for (int turn = 0; board.streaming; turn = (turn + 1) % TRANSFERS) {
        sleep_until(completes[turn]);
        transfer next = {&board, (uint8_t *)samples, sizeof samples, sizeof samples, NULL, board.context};
        if (board.fill(&next)) break;
        double submitted = now(), start = free_at > submitted ? free_at : submitted;
        if (free_at && start > free_at) note("stall", free_at, start);
        note_signal(samples, start);
        free_at = start + SAMPLES / board.rate;
        completes[turn] = free_at - BOARD_SAMPLES / board.rate;
    }
    return unused;
}

int hackrf_start_tx(void *device, int (*fill)(transfer *), void *context) {
    board.fill = fill;
    board.context = context;
    board.streaming = 1;
    return pthread_create(&board.thread, NULL, stream, NULL);
}

int hackrf_stop_tx(void *device) {
    return atomic_exchange(&board.streaming, 0) ? pthread_join(board.thread, NULL) : 0;
}

int hackrf_is_streaming(void *device) { return board.streaming; }

int hackrf_set_freq(void *device, uint64_t hertz) {
    note("tune", now(), hertz);
    return 0;
}

int hackrf_set_sample_rate(void *device, double rate) {
    board.rate = rate;
    return 0;
}

device_list *hackrf_device_list(void) {
    static device_list one = {.count = 1};
    return &one;
}

int hackrf_device_list_open(device_list *list, int index, void **device) {
    *device = &board;
    return 0;
}

int hackrf_open_by_serial(const char *serial, void **device) {
    *device = &board;
    return 0;
}

int hackrf_board_id_read(void *device, uint8_t *id) {
    *id = 2; /* HackRF One */
    return 0;
}

int hackrf_version_string_read(void *device, char *version, uint8_t size) {
    snprintf(version, size, "stand-in");
    return 0;
}

int hackrf_board_partid_serialno_read(void *device, uint32_t numbers[6]) {
    memset(numbers, 1, 6 * sizeof *numbers);
    return 0;
}

#define IGNORED(name) int name() { return 0; }
IGNORED(hackrf_init)
IGNORED(hackrf_exit)
IGNORED(hackrf_close)
IGNORED(hackrf_device_list_free)
IGNORED(hackrf_set_amp_enable)
IGNORED(hackrf_set_antenna_enable)
IGNORED(hackrf_set_baseband_filter_bandwidth)
IGNORED(hackrf_set_txvga_gain)
