// A SoapySDR device with a cable from TX to RX: driver=jbqa_loopback.
//
// RX = TX * 10^((tx_gain + rx_gain - path_loss_db + 20) / 20), through 12-bit converters that clip
// at 1. It has no clock: reading RX is what drains the TX FIFO.
//
// Device arguments, which writeSetting can also change:
//   path_loss_db=30
//   delay=0             in samples, on top of the 32 that the interpolator takes
//   frequency_offset=0  in cycles per sample
//   noise=0.5           the RMS of I and of Q, in steps of the ADC
//   duplex=full         or half
//   state=FILE          holds 1 while the TX stream is active or the TX gain is above its lowest,
//                       since a carrier then leaks. The device begins at its highest gain.
//   radios=1            how many are found, with the serials 1, 2, ... A serial=N is ignored.
//   gain_step=0         in dB, to which the gains are rounded down
//   tx_rate=0           if not 0, the only sample rate of TX
//   opening=0           the seconds that it takes to open
// readSetting also tells how many "streams" have been set up, and the "longest_write".
//   fault_after=0       the number of samples to receive before the fault begins
//   fault=none          hang: reads and writes time out
//                       stuck: they ignore their timeout, until the fault is changed
//                       gone: they return STREAM_ERROR, and the setters throw
//                       unplugged: only noise arrives
//                       drops: 257 samples are silently lost after every 5,000 or so
//                       overflow: the same after every 20,000 or so, and a read returns OVERFLOW
//                       backlog: one read returns OVERFLOW, as a bladeRF's does after a pause

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <complex>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <fstream>
#include <mutex>
#include <random>
#include <set>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using Lock = std::unique_lock<std::mutex>;
using Names = std::vector<std::string>;
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::Stream;
using std::chrono::microseconds;

constexpr int TX = SOAPY_SDR_TX, RX = SOAPY_SDR_RX;
constexpr size_t MTU = 4080, FIFO = 16384, LOST = 257, TAPS = 65;
constexpr long PATIENCE_US = 50000; // How long RX waits for a late writer before TX underflows.

float convert(double value) { return std::clamp(std::rint(value * 2048), -2048., 2047.) / 2048; }

class Loopback : public SoapySDR::Device {
public:
    explicit Loopback(const Kwargs &args) {
        for (const auto &[key, value] : args)
            if (settings.count(key)) settings[key] = value;
        std::this_thread::sleep_for(std::chrono::duration<double>(number("opening")));
        configure();
        publish();
    }

    std::string getDriverKey() const override { return "jbqa_loopback"; }
    std::string getHardwareKey() const override { return "cable"; }
    size_t getNumChannels(int) const override { return 1; }
    bool getFullDuplex(int, size_t) const override { return readSetting("duplex") == "full"; }

    void writeSetting(const std::string &key, const std::string &value) override {
        Lock lock(mutex);
        settings.at(key) = value;
        configure();
        changed.notify_all();
    }
    std::string readSetting(const std::string &key) const override {
        Lock lock(mutex);
        if (key == "streams") return std::to_string(streams);
        return key == "longest_write" ? std::to_string(longest_write) : settings.at(key);
    }

    // Like many real drivers, the setters take the nearest value in range without a word.
    Names listGains(int, size_t) const override { return {"PGA"}; }
    Range getGainRange(int d, size_t) const override {
        return d == TX ? Range(-89, 0) : Range(0, 73);
    }
    Range getGainRange(int d, size_t c, const std::string &) const override {
        return getGainRange(d, c);
    }
    void setGain(int d, size_t c, double x) override {
        const double step = std::stod(readSetting("gain_step"));
        set(sides[d].gain, step ? step * std::floor(x / step) : x, getGainRange(d, c));
    }
    void setGain(int d, size_t c, const std::string &, double x) override { setGain(d, c, x); }
    double getGain(int d, size_t) const override { return sides[d].gain; }
    double getGain(int d, size_t, const std::string &) const override { return sides[d].gain; }
    bool hasGainMode(int d, size_t) const override { return d == RX; }
    void setGainMode(int d, size_t, bool on) override { set(sides[d].agc, on, {0, 1}); }
    bool getGainMode(int d, size_t) const override { return d == RX && sides[d].agc; }

    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {{70e6, 6e9}}; }
    void setFrequency(int d, size_t c, double x, const Kwargs &) override {
        set(sides[d].frequency, x, getFrequencyRange(d, c)[0]);
    }
    double getFrequency(int d, size_t) const override { return sides[d].frequency; }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1e5, 61.44e6}}; }
    void setSampleRate(int d, size_t c, double x) override {
        const double only = d == TX ? std::stod(readSetting("tx_rate")) : 0;
        set(sides[d].rate, only ? only : x, getSampleRateRange(d, c)[0]);
    }
    double getSampleRate(int d, size_t) const override { return sides[d].rate; }

    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{2e5, 56e6}}; }
    void setBandwidth(int d, size_t c, double x) override {
        set(sides[d].bandwidth, x, getBandwidthRange(d, c)[0]);
    }
    double getBandwidth(int d, size_t) const override { return sides[d].bandwidth; }

    Names getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CF32}; }
    size_t getStreamMTU(Stream *) const override { return MTU; }

    Stream *setupStream(int d, const std::string &format, const std::vector<size_t> &,
                        const Kwargs &) override {
        Lock lock(mutex);
        if (is("gone")) throw std::runtime_error("the device is gone");
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("the only format is CF32");
        if (sides[d].open) throw std::runtime_error("the stream is already open");
        sides[d].open = true;
        streams++;
        return reinterpret_cast<Stream *>(&sides[d]);
    }
    void closeStream(Stream *stream) override {
        deactivateStream(stream, 0, 0);
        Lock lock(mutex);
        side(stream).open = false;
    }
    int activateStream(Stream *stream, int flags, long long, size_t) override {
        Lock lock(mutex);
        const bool other = sides[&side(stream) == &sides[TX] ? RX : TX].active;
        if (is("gone") || (other && settings["duplex"] != "full")) return SOAPY_SDR_STREAM_ERROR;
        if (flags) return SOAPY_SDR_NOT_SUPPORTED;
        side(stream).active = true;
        publish();
        return 0;
    }
    int deactivateStream(Stream *stream, int, long long) override {
        Lock lock(mutex);
        side(stream).active = false;
        if (!sides[TX].active) fifo.clear();
        publish();
        changed.notify_all();
        return is("gone") ? SOAPY_SDR_STREAM_ERROR : 0;
    }

    int writeStream(Stream *, const void *const *buffers, size_t count, int &, long long,
                    long timeout) override {
        Lock lock(mutex);
        longest_write = std::max(longest_write, count);
        const auto room = [&] { return sides[TX].active && (!sides[RX].active || space()); };
        if (const int error = await(lock, timeout, room)) return error;
        count = std::min({count, MTU, sides[RX].active ? space() : MTU});
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        for (size_t i = 0; i < count; i++)
            fifo.emplace_back(convert(samples[i].real()), convert(samples[i].imag()));
        while (fifo.size() > FIFO) fifo.pop_front(); // It was played while nobody listened.
        changed.notify_all();
        return count;
    }

    int readStream(Stream *, void *const *buffers, size_t count, int &flags, long long &,
                   long timeout) override {
        Lock lock(mutex);
        flags = 0;
        if (const int error = await(lock, timeout, [&] { return sides[RX].active; })) return error;
        changed.wait_for(lock, microseconds(std::min(timeout, PATIENCE_US)),
                         [&] { return !fifo.empty() || !sides[TX].active; });
        underflowed |= fifo.empty() && sides[TX].active;
        count = std::min({count, MTU, fifo.empty() ? MTU : fifo.size()});
        changed.notify_all();
        if (is("backlog")) {
            settings["fault"] = "none";
            return SOAPY_SDR_OVERFLOW;
        }
        if (is("drops") ? intact >= 5000 : is("overflow") && intact >= 20000) {
            intact = 0;
            advance(LOST);
            if (is("overflow")) return SOAPY_SDR_OVERFLOW;
            count = std::min(count, fifo.empty() ? count : fifo.size());
        }
        const auto signal = advance(count);
        std::copy(signal.begin(), signal.end(), static_cast<Sample *>(buffers[0]));
        received += count;
        intact += count;
        return count;
    }

    int readStreamStatus(Stream *stream, size_t &, int &, long long &, long timeout) override {
        Lock lock(mutex);
        if (&side(stream) != &sides[TX]) return SOAPY_SDR_NOT_SUPPORTED;
        if (const int error = await(lock, timeout, [&] { return underflowed; })) return error;
        underflowed = false;
        return SOAPY_SDR_UNDERFLOW;
    }

private:
    struct Side {
        double gain = 0, agc = 1, frequency = 1e9, rate = 1e6, bandwidth = 1e6;
        bool open = false, active = false;
    };

    static Side &side(Stream *stream) { return *reinterpret_cast<Side *>(stream); }
    size_t space() const { return FIFO - fifo.size(); }
    double number(const char *key) const { return std::stod(settings.at(key)); }
    bool is(const char *fault) const {
        return settings.at("fault") == fault && received >= number("fault_after");
    }

    void set(double &field, double value, const Range &range) {
        Lock lock(mutex);
        if (is("gone")) throw std::runtime_error("the device is gone");
        field = std::clamp(value, range.minimum(), range.maximum());
        publish();
    }

    // Returns 0 once the device is ready, or else an error code.
    template <class Ready> int await(Lock &lock, long timeout, Ready ready) {
        changed.wait(lock, [&] { return !is("stuck"); });
        const auto over = [&] { return is("gone") || (!is("hang") && ready()); };
        if (!changed.wait_for(lock, microseconds(timeout), over)) return SOAPY_SDR_TIMEOUT;
        return is("gone") ? SOAPY_SDR_STREAM_ERROR : 0;
    }

    // The delay is a line of whole samples, and a windowed sinc for the fraction.
    void configure() {
        static const std::set<std::string> faults = {
            "none", "hang", "stuck", "gone", "unplugged", "drops", "overflow", "backlog"};
        if (!faults.count(settings["fault"])) throw std::runtime_error("no such fault");
        const double delay = number("delay"), whole = std::floor(delay);
        if (!(delay >= 0)) throw std::runtime_error("the delay is negative");
        line.resize(size_t(whole) + TAPS - 1);
        for (size_t i = 0; i < TAPS; i++) {
            const double x = M_PI * (double(i) - TAPS / 2 + delay - whole), w = x / (TAPS / 2 + 1);
            const double window = 0.42 + 0.5 * std::cos(w) + 0.08 * std::cos(2 * w);
            taps[i] = x == 0 ? 1 : window * std::sin(x) / x;
        }
    }

    // Moves samples from the FIFO, or zeros if it is empty, over the cable and through the ADC.
    std::vector<Sample> advance(size_t count) {
        const size_t taken = std::min(count, fifo.size());
        line.insert(line.end(), fifo.begin(), fifo.begin() + taken);
        line.resize(line.size() + count - taken);
        fifo.erase(fifo.begin(), fifo.begin() + taken);

        const Side &tx = sides[TX], &rx = sides[RX];
        const double detuning = (tx.frequency - rx.frequency) / rx.rate;
        const bool heard = !is("unplugged") && std::abs(detuning) < 0.5 && tx.rate == rx.rate;
        const double decibels = tx.gain + rx.gain - number("path_loss_db") + 20;
        const double gain = heard ? std::pow(10, decibels / 20) : 0, noise = number("noise") / 2048;
        const auto turn = std::polar(1., 2 * M_PI * (number("frequency_offset") + detuning));
        std::vector<Sample> signal(count);
        for (size_t i = 0; i < count; i++) {
            Sample sum = 0;
            for (size_t k = 0; k < TAPS; k++) sum += taps[k] * line[i + k];
            const auto x = gain * (carrier *= turn) * std::complex<double>(sum);
            signal[i] = {convert(x.real() + noise * normal(rng)),
                         convert(x.imag() + noise * normal(rng))};
        }
        line.erase(line.begin(), line.begin() + count);
        return signal;
    }

    void publish() const {
        const std::string &file = settings.at("state"), draft = file + ".new";
        if (file.empty()) return;
        std::ofstream(draft) << (sides[TX].active || sides[TX].gain > -89);
        std::rename(draft.c_str(), file.c_str());
    }

    Kwargs settings = {{"path_loss_db", "30"}, {"delay", "0"},     {"frequency_offset", "0"},
                       {"noise", "0.5"},       {"duplex", "full"}, {"state", ""},
                       {"fault_after", "0"},   {"fault", "none"},  {"gain_step", "0"},
                       {"tx_rate", "0"},       {"opening", "0"}};
    mutable std::mutex mutex;
    std::condition_variable changed;
    Side sides[2];
    std::deque<Sample> fifo;
    std::vector<Sample> line;
    std::array<float, TAPS> taps;
    std::complex<double> carrier = std::polar(1., 1.);
    std::mt19937 rng;
    std::normal_distribution<float> normal;
    size_t received = 0, intact = 0, streams = 0, longest_write = 0;
    bool underflowed = false;
};

// SoapySDR shares a device among all whose arguments find the same result.
SoapySDR::KwargsList find(const Kwargs &args) {
    SoapySDR::KwargsList found(args.count("radios") ? std::stoi(args.at("radios")) : 1, args);
    for (size_t i = 0; i < found.size(); i++) found[i]["serial"] = std::to_string(i + 1);
    return found;
}
SoapySDR::Device *make(const Kwargs &args) { return new Loopback(args); }
const SoapySDR::Registry registry("jbqa_loopback", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
