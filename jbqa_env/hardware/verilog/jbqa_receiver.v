// The receiver's datapath, shared by all chains in turn.
//
// Write each chain's settings once. Then, for every sample, write the beam ports, and read the
// chains: a chain's codes appear one clock after its number.
module jbqa_receiver #(
    parameter PORT_BITS  = 10,
    parameter CHAIN_BITS = 8
) (
    input wire clk,

    input wire [CHAIN_BITS-1:0] chain,
    input wire [ PORT_BITS-1:0] port,

    input wire        write_settings,  // `chain` gets `port`, `bits` and `gain`
    input wire [ 3:0] bits,
    input wire [31:0] gain,

    input wire        write_sample,  // `port` gets `sample_i` and `sample_q`
    input wire [23:0] sample_i,
    input wire [23:0] sample_q,

    output reg [7:0] code_i,
    output reg [7:0] code_q
);
  reg [PORT_BITS-1:0] switches[0:(1<<CHAIN_BITS)-1];
  reg [3:0] resolutions[0:(1<<CHAIN_BITS)-1];
  reg [31:0] gains[0:(1<<CHAIN_BITS)-1];
  reg [47:0] samples[0:(1<<PORT_BITS)-1];

  wire [47:0] selected = samples[switches[chain]];
  wire [7:0] next_i, next_q;

  jbqa_quantizer in_phase (
      .sample(selected[47:24]),
      .gain  (gains[chain]),
      .bits  (resolutions[chain]),
      .code  (next_i)
  );
  jbqa_quantizer quadrature (
      .sample(selected[23:0]),
      .gain  (gains[chain]),
      .bits  (resolutions[chain]),
      .code  (next_q)
  );

  always @(posedge clk) begin
    if (write_settings) begin
      switches[chain] <= port;
      resolutions[chain] <= bits;
      gains[chain] <= gain;
    end
    if (write_sample) samples[port] <= {sample_i, sample_q};
    code_i <= next_i;
    code_q <= next_q;
  end
endmodule
