// Drives the Verilated core through its AXI ports, as a host would. Python calls it through ctypes.
#include <cstdint>

#include "Vjbqa_core.h"

namespace {

constexpr int kPatience = 10000;  // clocks without a handshake, after which the core is stuck

// The outputs then show what the coming rising edge will see.
void fall(Vjbqa_core& core) {
  core.aclk = 0;
  core.eval();
}

void rise(Vjbqa_core& core) {
  core.aclk = 1;
  core.eval();
}

void reset(Vjbqa_core& core) {
  core.s_axis_tvalid = core.s_axil_awvalid = core.s_axil_wvalid = core.s_axil_arvalid = 0;
  core.aresetn = 0;
  fall(core);
  rise(core);
  core.aresetn = 1;
}

bool write(Vjbqa_core& core, uint32_t address, uint32_t value) {
  core.s_axil_awaddr = address;
  core.s_axil_wdata = value;
  core.s_axil_wstrb = 0xF;
  core.s_axil_awvalid = core.s_axil_wvalid = core.s_axil_bready = 1;
  for (int clock = 0; clock < kPatience; ++clock) {
    fall(core);
    const bool has_address = core.s_axil_awready, has_data = core.s_axil_wready;
    const bool is_answered = core.s_axil_bvalid, is_okay = core.s_axil_bresp == 0;
    rise(core);
    if (is_answered) return is_okay;
    if (has_address) core.s_axil_awvalid = 0;
    if (has_data) core.s_axil_wvalid = 0;
  }
  return false;
}

bool stream(Vjbqa_core& core, int64_t n_in, const uint64_t* in, int64_t n_out, uint16_t* out) {
  core.m_axis_tready = 1;
  for (int64_t sent = 0, received = 0, waited = 0; received < n_out; ++waited) {
    core.s_axis_tvalid = sent < n_in;
    core.s_axis_tdata = sent < n_in ? in[sent] : 0;
    core.s_axis_tlast = sent == n_in - 1;
    fall(core);
    if (core.s_axis_tvalid && core.s_axis_tready) ++sent;
    if (core.m_axis_tvalid) {
      if (core.m_axis_tlast != (received == n_out - 1)) return false;
      out[received++] = core.m_axis_tdata;
      waited = 0;
    }
    rise(core);
    if (waited > kPatience) return false;
  }
  return true;
}

}  // namespace

// `writes` is [n_writes][address, value]. Returns whether the core has done all that it should.
extern "C" int jbqa_process(int64_t n_writes, const uint32_t* writes, int64_t n_in,
                            const uint64_t* in, int64_t n_out, uint16_t* out) {
  VerilatedContext context;
  context.threads(1);
  Vjbqa_core core{&context};
  reset(core);
  bool is_sound = true;
  for (int64_t i = 0; i < n_writes; ++i) is_sound &= write(core, writes[2 * i], writes[2 * i + 1]);
  is_sound = is_sound && stream(core, n_in, in, n_out, out);
  core.final();
  return is_sound;
}
