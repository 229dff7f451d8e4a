// A SoapySDR module that stands in for the drivers of radios other than the RTL-SDR, with their
// habits: see `models`. It plays carriers in noise behind an analog filter, in real time.
//
// It reads the folder that STANDIN_AIR names:
//   carriers   the frequency of each, which is always on and as strong as the noise in 3 MHz
//   address    the device's place on its bus, which replugging changes; without it, there is none
//   overflow   the next read overflows, and removes the file
//   dropout    the next read skips 50 ms that only its timestamp shows, and removes the file
//   louder     while it exists, the noise is 6 dB higher at every frequency
//   refuse     the name of a call that then only logs an error
// and notes there, in `calls`, what it was opened with and set to.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Logger.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdio>
#include <ctime>
#include <stdexcept>
#include <unistd.h>

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Range;
using std::string;
using std::vector;
using Sample = std::complex<float>;

struct Stage {
    string name;
    double most;
};

struct Model {
    string name;
    vector<double> rates;    // none: any from 200 kS/s to 56 MS/s
    vector<double> filters;  // none: it has no filter
    vector<Stage> stages;
    int buffer_samples;
};

const Model models[] = {
    // Other rates work too. It repeats a filter or a gain as asked, and takes the step below.
    // Its amplifier is switched only by the overall gain.
    {"hackrf", {1e6, 2e6, 4e6, 8e6, 10e6, 20e6}, {1.75e6, 2.5e6, 3.5e6, 5e6, 5.5e6, 6e6, 7e6, 8e6, 9e6},
     {{"LNA", 40}, {"AMP", 14}, {"VGA", 62}}, 1 << 21},
    // It has the component CORR, and the widest filter within the rate.
    {"sdrplay", {}, {200e3, 600e3, 1.536e6, 5e6}, {{"IFGR", 59}}, 1 << 20},
    // It repeats any rate as asked, and streams at its first.
    {"airspy", {2.5e6, 10e6}, {}, {{"LNA", 15}, {"MIX", 15}, {"VGA", 15}}, 1 << 21},
    // A far tune takes 300 ms. Its rate divides 32 MHz, and its gain stops short of its range.
    {"uhd", {}, {}, {{"PGA", 76}}, 56000},
    {"bladerf", {}, {}, {{"full", 60}}, 32 * 4096},
    // It gives timestamps.
    {"lime", {}, {}, {{"LNA", 61}}, 1 << 21},
    // It searches its bus only until it has found a device.
    {"plutosdr", {}, {}, {{"PGA", 73}}, 1 << 21},
};
const int PACKET = 2040, NOISE_SAMPLES = 1 << 17, TAPS = 47;
const float SIGMA = 0.01;

string path(const char *name) { return string(getenv("STANDIN_AIR")) + "/" + name; }

vector<string> words(const char *name) {
    vector<string> found;
    if (FILE *file = fopen(path(name).c_str(), "r")) {
        for (char word[64]; fscanf(file, "%63s", word) == 1;) found.push_back(word);
        fclose(file);
    }
    return found;
}

string word(const char *name) {
    vector<string> all = words(name);
    return all.empty() ? "" : all[0];
}

void note(const string &what, double value) {
    FILE *file = fopen(path("calls").c_str(), "a");
    fprintf(file, "%s %.10g\n", what.c_str(), value);
    fclose(file);
}

bool refused(const char *call) {
    if (word("refuse") != call) return false;
    SoapySDR::logf(SOAPY_SDR_ERROR, "%s returned an error", call);
    return true;
}

double now() {
    timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

#define CHANNEL const int, const size_t

class Radio : public SoapySDR::Device {
    const Model &model;
    string address;
    double rate = 2e6, asked_filter = 0, frequency = 0, old_frequency = 0, ppm = 0, began = 0;
    double gains[3] = {0, 0, 0};
    long buffer, position = 0, tuned_at = 0, gap_at = -1, gap_end = 0;
    vector<double> carriers;
    vector<Sample> noise;

    bool is(const char *name) const { return model.name == name; }
    long captured() const { return (now() - began) * true_rate(); }

    double true_rate() const {
        bool listed = std::count(model.rates.begin(), model.rates.end(), rate);
        return is("airspy") && !listed ? model.rates[0] : rate;
    }

    double filter() const {
        if (model.filters.empty()) return true_rate();
        double most = asked_filter ? asked_filter : is("hackrf") ? 0.75 * rate : rate;
        double width = model.filters[0];
        for (double each : model.filters)
            if (each <= most) width = each;
        return width;
    }

    int stage(const string &name) const {
        for (size_t n = 0; n < model.stages.size(); n++)
            if (model.stages[n].name == name) return n;
        throw std::runtime_error("no such stage");
    }

    // The antenna's noise passes the filter. The converter's, 20 dB lower, does not.
    void make_noise() {
        auto gaussian = [] { return std::polar<float>(SIGMA * sqrt(-log(1 - drand48())), 2 * M_PI * drand48()); };
        vector<Sample> white(NOISE_SAMPLES + TAPS);
        for (Sample &each : white) each = gaussian();
        double share = std::min(1.0, 1.03 * filter() / true_rate());
        float taps[TAPS];
        for (int k = 0; k < TAPS; k++) {
            double x = M_PI * (k - TAPS / 2);
            taps[k] = (x ? sin(share * x) / x : share) * (0.54 + 0.46 * cos(2 * x / TAPS));
        }
        noise.resize(NOISE_SAMPLES);
        for (int n = 0; n < NOISE_SAMPLES; n++) {
            noise[n] = 0.1f * gaussian();
            for (int k = 0; k < TAPS; k++) noise[n] += taps[k] * white[n + k];
        }
    }

public:
    Radio(const Model &model, const Kwargs &args) : model(model), buffer(model.buffer_samples) {
        address = args.count("uri") ? args.at("uri") : "";
        if (address.empty() || address != word("address")) throw std::runtime_error("no device found");
        if (args.count("num_recv_frames")) buffer = PACKET * atol(args.at("num_recv_frames").c_str());
        for (const string &each : words("carriers")) carriers.push_back(atof(each.c_str()));
    }

    vector<string> listAntennas(CHANNEL) const override { return {"RX2", "LNAH"}; }

    vector<double> listSampleRates(CHANNEL) const override { return model.rates; }
    SoapySDR::RangeList getSampleRateRange(const int way, const size_t channel) const override {
        if (model.rates.empty()) return {Range(200e3, 56e6)};
        return Device::getSampleRateRange(way, channel);
    }
    void setSampleRate(CHANNEL, const double value) override {
        refused("setSampleRate");
        rate = is("uhd") ? 32e6 / round(32e6 / value) : value;
    }
    double getSampleRate(CHANNEL) const override { return rate; }

    vector<double> listBandwidths(CHANNEL) const override { return model.filters; }
    void setBandwidth(CHANNEL, const double value) override { asked_filter = value; }
    double getBandwidth(CHANNEL) const override {
        return is("hackrf") ? asked_filter : model.filters.empty() ? 0 : filter();
    }

    vector<string> listGains(CHANNEL) const override {
        vector<string> names;
        for (const Stage &each : model.stages) names.push_back(each.name);
        return names;
    }
    Range getGainRange(CHANNEL, const string &name) const override {
        return Range(0, model.stages[stage(name)].most);
    }
    void setGain(CHANNEL, const string &name, const double value) override {
        refused("setGain");
        gains[stage(name)] = name == "AMP" ? 14 * (value > 0) : is("uhd") ? std::min(value, 62.0) : value;
        if (name != "AMP") note(name, gains[stage(name)]);
    }
    void setGain(const int way, const size_t channel, const double value) override {
        Device::setGain(way, channel, value);
        if (is("hackrf")) note("AMP", gains[stage("AMP")] = 14 * (value > 51));
    }
    double getGain(CHANNEL, const string &name) const override { return gains[stage(name)]; }

    vector<string> listFrequencies(CHANNEL) const override {
        return is("sdrplay") ? vector<string>{"RF", "CORR"} : vector<string>{"RF"};
    }
    SoapySDR::RangeList getFrequencyRange(CHANNEL, const string &name) const override {
        return {name == "RF" ? Range(1e6, 6e9) : Range(-1000, 1000)};
    }
    void setFrequency(CHANNEL, const string &name, const double value, const Kwargs &) override {
        if (name == "CORR") return note("ppm", ppm = value);
        refused("setFrequency");
        if (is("uhd") && began && fabs(value - frequency) > 100e6) usleep(300000);
        old_frequency = frequency;
        frequency = value;
        tuned_at = began ? captured() : 0;
    }
    double getFrequency(CHANNEL, const string &name) const override { return name == "RF" ? frequency : ppm; }

    SoapySDR::Stream *setupStream(const int, const string &, const vector<size_t> &, const Kwargs &args) override {
        if (args.count("buffers")) buffer = 4096 * atol(args.at("buffers").c_str());
        note("buffer_seconds", buffer / true_rate());
        if (args.count("bufflen")) note("bufflen", atol(args.at("bufflen").c_str()));
        note("filter", filter());
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return PACKET; }
    int activateStream(SoapySDR::Stream *, const int, const long long, const size_t) override {
        make_noise();
        began = now();
        return 0;
    }

    // A full buffer keeps its old samples and drops the new: the overflow is told after the backlog.
    int readStream(SoapySDR::Stream *, void *const *buffers, const size_t room, int &flags, long long &time_ns,
                   const long timeout_us) override {
        if (word("address") != address) return usleep(timeout_us), SOAPY_SDR_TIMEOUT;
        if (unlink(path("overflow").c_str()) == 0) return SOAPY_SDR_OVERFLOW;
        if (gap_at < 0 && captured() - position > buffer) gap_at = position + buffer, gap_end = captured();
        if (gap_at >= 0 && position >= gap_at) {
            position = gap_end, gap_at = -1;
            return SOAPY_SDR_OVERFLOW;
        }
        if (unlink(path("dropout").c_str()) == 0) position += 0.05 * true_rate();
        if (is("lime")) flags |= SOAPY_SDR_HAS_TIME, time_ns = 1e9 * position / true_rate();
        long count = std::min<long>(room, PACKET), early = position + count - captured();
        if (early > timeout_us * 1e-6 * true_rate()) return usleep(timeout_us), SOAPY_SDR_TIMEOUT;
        if (early > 0) usleep(1e6 * early / true_rate() + 1);
        Sample *out = static_cast<Sample *>(buffers[0]);
        std::copy_n(&noise[lrand48() % (NOISE_SAMPLES - PACKET)], count, out);
        if (access(path("louder").c_str(), F_OK) == 0)
            for (long n = 0; n < count; n++) out[n] *= 2;
        for (double carrier : carriers) {
            double offset = carrier - (position < tuned_at ? old_frequency : frequency);
            if (fabs(offset) > std::min(filter(), true_rate()) / 2) continue;
            double cycles = offset / true_rate();
            Sample tone = std::polar<float>(SIGMA * sqrt(3e6 / true_rate()), 2 * M_PI * fmod(cycles * position, 1));
            Sample turn = std::polar<float>(1, 2 * M_PI * cycles);
            for (long n = 0; n < count; n++, tone *= turn) out[n] += tone;
        }
        position += count;
        return count;
    }
};

string remembered;

template <int N> SoapySDR::KwargsList find(const Kwargs &) {
    string address = word("address");
    if (models[N].name == "plutosdr") address = remembered = remembered.empty() ? address : remembered;
    if (address.empty()) return {};
    return {{{"uri", address}}};
}

template <int N> SoapySDR::Device *make(const Kwargs &args) { return new Radio(models[N], args); }

#define REGISTER(N) SoapySDR::Registry registry##N(models[N].name, find<N>, make<N>, SOAPY_SDR_ABI_VERSION);
REGISTER(0) REGISTER(1) REGISTER(2) REGISTER(3) REGISTER(4) REGISTER(5) REGISTER(6)

}  // namespace
