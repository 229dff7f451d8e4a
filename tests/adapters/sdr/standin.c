/* A stand-in for librtlsdr: transmitters in noise, with a DC spike, in real time.
 *
 * It reads the folder that STANDIN_AIR names:
 *   scene      "origin step steps noise count", then "hertz amplitude" for each transmitter
 *   on         a byte for each step and transmitter; steps count from `origin` on CLOCK_MONOTONIC
 *   unplugged  while it exists, there is no dongle; a handle that has seen it stays dead
 * and notes there, in `calls`, when it is opened, closed, started and given a gain mode or ppm.
 *
 * Like a real dongle it hands over a block only once it is full, and its tuner takes time to lock.
 * Below 24 MHz it hears only by direct sampling of Q, which has less noise and cuts the tuner off.
 */
#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define LOCK_SECONDS 0.02
#define DC_OFFSET 3.0f
#define MOST_TRANSMITTERS 16
#define RUN 64 /* samples between two looks at the tuner and the transmitters */

typedef void (*callback)(unsigned char *, uint32_t, void *);
typedef struct {
    double origin, step, noise, hertz[MOST_TRANSMITTERS], amplitude[MOST_TRANSMITTERS];
    int steps, count;
    unsigned char *on;
    uint32_t rate;
    volatile uint32_t frequency, old_frequency;
    volatile double locked_at;
    volatile int cancelled, direct, dead;
    int ppm;
} dongle;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

static FILE *open_file(const char *name, const char *mode) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("STANDIN_AIR"), name);
    return fopen(path, mode);
}

static void note(const char *what) {
    FILE *file = open_file("calls", "a");
    if (file) {
        fprintf(file, "%s\n", what);
        fclose(file);
    }
}

uint32_t rtlsdr_get_device_count(void) {
    FILE *file = open_file("unplugged", "r");
    if (file) fclose(file);
    return !file;
}

int rtlsdr_open(dongle **made, uint32_t index) {
    FILE *scene = open_file("scene", "r"), *on = open_file("on", "r");
    dongle *d = calloc(1, sizeof *d);
    int ok = scene && on && index < rtlsdr_get_device_count();
    ok = ok && fscanf(scene, "%lf %lf %d %lf %d", &d->origin, &d->step, &d->steps, &d->noise,
                      &d->count) == 5;
    for (int n = 0; ok && n < d->count; n++)
        ok = fscanf(scene, "%lf %lf", &d->hertz[n], &d->amplitude[n]) == 2;
    d->on = malloc(d->steps * d->count + 1);
    ok = ok && fread(d->on, 1, d->steps * d->count, on) == (size_t)d->steps * d->count;
    if (scene) fclose(scene);
    if (on) fclose(on);
    if (!ok) return -1;
    d->rate = 2048000;
    *made = d;
    note("open");
    return 0;
}

int rtlsdr_close(dongle *d) {
    note("close");
    free(d->on);
    free(d);
    return 0;
}

/* The sum of four random bytes, scaled to a standard deviation of 1. */
static float gaussian(uint32_t bits) {
    return ((int)((bits & 255) + (bits >> 8 & 255) + (bits >> 16 & 255) + (bits >> 24)) - 510) / 147.8f;
}

static unsigned char code(float value) { return value < -127 ? 0 : value > 127 ? 255 : value + 128; }

static void fill(dongle *d, unsigned char *out, double began, uint64_t first) {
    double moment = began + (double)first / d->rate;
    uint32_t tuned = moment < d->locked_at ? d->old_frequency : d->frequency;
    long step = (long)((moment - d->origin) / d->step) % d->steps;
    float complex run[RUN] = {0};
    for (int n = 0; n < d->count; n++) {
        double cycles = (d->hertz[n] - tuned) / d->rate;
        if (d->direct != (tuned < 24e6 ? 2 : 0)) continue;
        if (!d->on[step * d->count + n] || fabs(cycles) >= 0.5) continue;
        float complex tone = d->amplitude[n] * cexp(2 * M_PI * I * fmod(cycles * first, 1));
        float complex turn = cexp(2 * M_PI * I * cycles);
        for (int k = 0; k < RUN; k++, tone *= turn) run[k] += tone;
    }
    float noise = d->noise / (d->direct ? 3 : 1);
    for (int k = 0; k < RUN; k++) {
        uint64_t bits = (first + k + 1) * 0x9E3779B97F4A7C15u; /* splitmix64 */
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
        bits ^= bits >> 31;
        out[2 * k] = code(crealf(run[k]) + noise * gaussian(bits) + DC_OFFSET);
        out[2 * k + 1] = code(cimagf(run[k]) + noise * gaussian(bits >> 32));
    }
}

int rtlsdr_read_async(dongle *d, callback deliver, void *context, uint32_t count, uint32_t size) {
    size = size ? size : 262144;
    unsigned char *block = malloc(size);
    double began = now();
    uint64_t sample = 0;
    char moment[32];
    snprintf(moment, sizeof moment, "began %.6f", began);
    note(moment);
    for (d->cancelled = 0; !d->cancelled && !(d->dead |= !rtlsdr_get_device_count());) {
        for (uint32_t at = 0; at < size; at += 2 * RUN, sample += RUN) {
            /* Samples are made about a millisecond after their time, and never before it. */
            if (at % 2048 == 0) {
                double wait = began + (sample + 1024.0) / d->rate - now();
                if (wait > 0) usleep(wait * 1e6 + 1);
            }
            fill(d, block + at, began, sample);
        }
        deliver(block, size, context);
    }
    free(block);
    return d->cancelled ? 0 : -1;
}

int rtlsdr_cancel_async(dongle *d) { return !(d->cancelled = 1); }

int rtlsdr_set_center_freq(dongle *d, uint32_t hertz) {
    if (now() >= d->locked_at) d->old_frequency = d->frequency;
    d->locked_at = now() + LOCK_SECONDS;
    __sync_synchronize();
    d->frequency = hertz;
    return 0;
}

int rtlsdr_set_tuner_gain_mode(dongle *d, int manual) {
    note(manual ? "manual gain" : "automatic gain");
    return 0;
}

/* Leaving direct sampling starts the tuner afresh. */
int rtlsdr_set_direct_sampling(dongle *d, int branch) {
    if (!(d->direct = branch)) note("automatic gain");
    return 0;
}

int rtlsdr_set_freq_correction(dongle *d, int ppm) {
    char text[32];
    snprintf(text, sizeof text, "ppm %d", d->ppm = ppm);
    note(text);
    return 0;
}

int rtlsdr_get_freq_correction(dongle *d) { return d->ppm; }

int rtlsdr_get_tuner_gains(dongle *d, int *gains) {
    static const int tenths[] = {0, 144, 297, 402, 496};
    if (gains) memcpy(gains, tenths, sizeof tenths);
    return 5;
}

int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *product, char *serial) {
    if (maker) strcpy(maker, "cradio");
    if (product) strcpy(product, "stand-in");
    if (serial) strcpy(serial, "00000001");
    return 0;
}

const char *rtlsdr_get_device_name(uint32_t index) { return "stand-in"; }
int rtlsdr_get_tuner_type(dongle *d) { return 5; /* R820T */ }
uint32_t rtlsdr_get_center_freq(dongle *d) { return d->frequency; }
uint32_t rtlsdr_get_sample_rate(dongle *d) { return d->rate; }
int rtlsdr_set_sample_rate(dongle *d, uint32_t rate) { return !(d->rate = rate); }

#define ACCEPTED(name) int rtlsdr_##name() { return 0; }
ACCEPTED(get_index_by_serial) ACCEPTED(get_tuner_gain)
ACCEPTED(reset_buffer) ACCEPTED(set_agc_mode) ACCEPTED(set_bias_tee)
ACCEPTED(set_offset_tuning) ACCEPTED(set_testmode)
ACCEPTED(set_tuner_bandwidth) ACCEPTED(set_tuner_gain) ACCEPTED(set_tuner_if_gain)
ACCEPTED(set_xtal_freq)
