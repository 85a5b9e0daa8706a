// Clocks a block of samples through the Verilated receiver. Python calls it through ctypes.
#include <cstdint>

#include "Vjbqa_receiver.h"

// settings is [chains][port, bits, gain]; words is [samples][ports][I, Q]; codes is
// [samples][chains][I, Q].
extern "C" void jbqa_process(int64_t n_samples, int64_t n_ports, int64_t n_chains,
                             const uint32_t* settings, const int32_t* words, int8_t* codes) {
  VerilatedContext context;
  context.threads(1);
  Vjbqa_receiver top{&context};
  const auto tick = [&top] {
    top.clk = 0;
    top.eval();
    top.clk = 1;
    top.eval();
  };

  top.write_sample = 0;
  top.write_settings = 1;
  for (int64_t chain = 0; chain < n_chains; ++chain) {
    top.chain = chain;
    top.port = *settings++;
    top.bits = *settings++;
    top.gain = *settings++;
    tick();
  }
  top.write_settings = 0;

  for (int64_t sample = 0; sample < n_samples; ++sample) {
    top.write_sample = 1;
    for (int64_t port = 0; port < n_ports; ++port) {
      top.port = port;
      top.sample_i = *words++ & 0xFFFFFF;
      top.sample_q = *words++ & 0xFFFFFF;
      tick();
    }
    top.write_sample = 0;
    for (int64_t chain = 0; chain < n_chains; ++chain) {
      top.chain = chain;
      tick();
      *codes++ = static_cast<int8_t>(top.code_i);
      *codes++ = static_cast<int8_t>(top.code_q);
    }
  }
  top.final();
}
