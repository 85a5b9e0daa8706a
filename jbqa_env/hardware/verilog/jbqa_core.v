// The beam switch, the gains and the quantizers of a receiver, with AXI ports.
//
// A sample arrives as one beat for each beam port, and leaves as one beat for each chain. While the
// chains are read from one bank of memory, the next sample fills the other. The pipeline never
// stalls, because a chain enters it only when the output queue has room for its codes.
module jbqa_core #(
    parameter integer PORTS  = 16,  // the most beam ports, up to 1024
    parameter integer CHAINS = 8    // the most chains, up to 256
) (
    input wire aclk,
    input wire aresetn,  // synchronous

    /* verilator lint_off UNUSEDSIGNAL */
    input  wire [63:0] s_axis_tdata,   // I in bits 23:0, and Q in bits 55:32
    /* verilator lint_on UNUSEDSIGNAL */
    input  wire        s_axis_tlast,
    input  wire        s_axis_tvalid,
    output wire        s_axis_tready,

    output wire [15:0] m_axis_tdata,   // I in bits 7:0, and Q in bits 15:8
    output wire        m_axis_tlast,
    output wire        m_axis_tvalid,
    input  wire        m_axis_tready,

    input  wire [12:0] s_axil_awaddr,
    input  wire        s_axil_awvalid,
    output wire        s_axil_awready,
    input  wire [31:0] s_axil_wdata,
    input  wire [ 3:0] s_axil_wstrb,
    input  wire        s_axil_wvalid,
    output wire        s_axil_wready,
    output wire [ 1:0] s_axil_bresp,
    output wire        s_axil_bvalid,
    input  wire        s_axil_bready,
    input  wire [12:0] s_axil_araddr,
    input  wire        s_axil_arvalid,
    output wire        s_axil_arready,
    output wire [31:0] s_axil_rdata,
    output wire [ 1:0] s_axil_rresp,
    output wire        s_axil_rvalid,
    input  wire        s_axil_rready
);
  localparam integer PORT_BITS = PORTS > 1 ? $clog2(PORTS) : 1;
  localparam integer CHAIN_BITS = CHAINS > 1 ? $clog2(CHAINS) : 1;
  localparam integer STAGES = 7;  // the settings, the memory, and five of the quantizer

  wire [PORT_BITS-1:0] last_port, port;
  wire [CHAIN_BITS-1:0] last_chain;
  wire [3:0] bits;
  wire [31:0] gain;

  // Filling a bank
  reg [47:0] banks[0:(2<<PORT_BITS)-1];
  reg [1:0] is_full, ends_burst;
  reg filled_bank;
  reg [PORT_BITS-1:0] filled_port;
  wire takes = s_axis_tvalid && s_axis_tready;
  wire completes = filled_port == last_port || s_axis_tlast;
  assign s_axis_tready = !is_full[filled_bank];

  // Reading the chains
  reg read_bank, switched_bank;
  reg [CHAIN_BITS-1:0] chain;
  reg [4:0] reserved;  // places in the queue, for the codes in it and on their way to it
  wire starts = is_full[read_bank] && !reserved[4];
  wire finishes = starts && chain == last_chain;
  reg is_freed;  // The last chain is now being read from `switched_bank`.
  reg [STAGES-1:0] is_valid, is_last;
  reg [47:0] selected;
  reg [3:0] selected_bits;
  reg [31:0] selected_gain;
  wire [15:0] codes;

  // The output queue
  reg [16:0] queue[0:15];
  reg [4:0] head, tail;
  wire gives = m_axis_tvalid && m_axis_tready;
  assign m_axis_tvalid = head != tail;
  assign {m_axis_tlast, m_axis_tdata} = queue[head[3:0]];

  always @(posedge aclk) begin
    if (takes) begin
      banks[{filled_bank, filled_port}] <= {s_axis_tdata[55:32], s_axis_tdata[23:0]};
      filled_port <= completes ? {PORT_BITS{1'b0}} : filled_port + 1'b1;
      if (completes) begin
        is_full[filled_bank] <= 1'b1;
        ends_burst[filled_bank] <= s_axis_tlast;
        filled_bank <= !filled_bank;
      end
    end

    if (starts) chain <= finishes ? {CHAIN_BITS{1'b0}} : chain + 1'b1;
    if (finishes) read_bank <= !read_bank;
    is_freed <= finishes;
    if (is_freed) is_full[switched_bank] <= 1'b0;
    is_valid <= {is_valid[STAGES-2:0], starts};
    is_last <= {is_last[STAGES-2:0], finishes && ends_burst[read_bank]};
    switched_bank <= read_bank;
    selected <= banks[{switched_bank, port}];
    {selected_bits, selected_gain} <= {bits, gain};

    if (is_valid[STAGES-1]) begin
      queue[tail[3:0]] <= {is_last[STAGES-1], codes};
      tail <= tail + 1'b1;
    end
    if (gives) head <= head + 1'b1;
    if (starts != gives) reserved <= starts ? reserved + 1'b1 : reserved - 1'b1;

    if (!aresetn) begin
      is_full <= 0;
      {filled_bank, filled_port, read_bank, chain, is_freed} <= 0;
      {is_valid, reserved, head, tail} <= 0;
    end
  end

  genvar part;
  generate
    for (part = 0; part < 2; part = part + 1) begin : i_and_q
      jbqa_quantizer quantizer (
          .clk   (aclk),
          .sample(selected[24*part+:24]),
          .gain  (selected_gain),
          .bits  (selected_bits),
          .code  (codes[8*part+:8])
      );
    end
  endgenerate

  jbqa_registers #(
      .PORTS(PORTS),
      .CHAINS(CHAINS),
      .PORT_BITS(PORT_BITS),
      .CHAIN_BITS(CHAIN_BITS)
  ) registers (
      .clk(aclk),
      .resetn(aresetn),
      .awaddr(s_axil_awaddr),
      .awvalid(s_axil_awvalid),
      .awready(s_axil_awready),
      .wdata(s_axil_wdata),
      .wstrb(s_axil_wstrb),
      .wvalid(s_axil_wvalid),
      .wready(s_axil_wready),
      .bresp(s_axil_bresp),
      .bvalid(s_axil_bvalid),
      .bready(s_axil_bready),
      .araddr(s_axil_araddr),
      .arvalid(s_axil_arvalid),
      .arready(s_axil_arready),
      .rdata(s_axil_rdata),
      .rresp(s_axil_rresp),
      .rvalid(s_axil_rvalid),
      .rready(s_axil_rready),
      .is_busy(|is_full || |filled_port || |reserved),
      .ends_early(takes && s_axis_tlast && filled_port != last_port),
      .last_port(last_port),
      .last_chain(last_chain),
      .chain(chain),
      .port(port),
      .bits(bits),
      .gain(gain)
  );
endmodule
