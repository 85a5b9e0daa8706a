// The settings, behind AXI4-Lite. docs/reference/core.md has the map of the registers.
module jbqa_registers #(
    parameter integer PORTS = 16,
    parameter integer CHAINS = 8,
    parameter integer PORT_BITS = 4,
    parameter integer CHAIN_BITS = 3
) (
    input wire clk,
    input wire resetn,

    input  wire [12:0] awaddr,
    input  wire        awvalid,
    output wire        awready,
    input  wire [31:0] wdata,
    input  wire [ 3:0] wstrb,
    input  wire        wvalid,
    output wire        wready,
    output reg  [ 1:0] bresp,
    output reg         bvalid,
    input  wire        bready,
    input  wire [12:0] araddr,
    input  wire        arvalid,
    output wire        arready,
    output reg  [31:0] rdata,
    output reg  [ 1:0] rresp,
    output reg         rvalid,
    input  wire        rready,

    input  wire                  is_busy,
    input  wire                  ends_early,  // A burst has ended in the middle of a sample.
    output reg  [ PORT_BITS-1:0] last_port,
    output reg  [CHAIN_BITS-1:0] last_chain,

    input  wire [CHAIN_BITS-1:0] chain,  // Its settings appear one clock later.
    output reg  [ PORT_BITS-1:0] port,
    output reg  [           3:0] bits,
    output reg  [          31:0] gain
);
  localparam [12:0] ID = 13'h000, CAPACITY = 13'h004, N_PORTS = 13'h008, N_CHAINS = 13'h00c;
  localparam [12:0] STATUS = 13'h010;
  localparam [1:0] OKAY = 2'b00, SLVERR = 2'b10;

  reg [PORT_BITS-1:0] ports[0:(1<<CHAIN_BITS)-1];
  reg [3:0] resolutions[0:(1<<CHAIN_BITS)-1];
  reg [31:0] gains[0:(1<<CHAIN_BITS)-1];
  reg has_ended_early;

  // The two registers of chain m are at 0x1000 + 8m.
  /* verilator lint_off UNUSEDSIGNAL */
  function automatic is_of_a_chain(input [12:0] place);
    is_of_a_chain = place[12] && {23'd0, place[11:3]} < CHAINS && place[1:0] == 2'd0;
  endfunction
  /* verilator lint_on UNUSEDSIGNAL */

  always @(posedge clk) begin
    port <= ports[chain];
    bits <= resolutions[chain];
    gain <= gains[chain];
  end

  // A write is taken in, then checked, and then carried out and answered.
  reg is_taking, is_checking, is_writing, is_whole_word, is_allowed;
  reg [12:0] address;
  reg [31:0] data;
  wire [CHAIN_BITS-1:0] written = address[3+:CHAIN_BITS];
  wire is_switch_valid = {16'd0, data[15:0]} < PORTS && data[31:16] >= 1 && data[31:16] <= 8;
  wire commits = is_writing && is_allowed;
  assign awready = is_taking;
  assign wready  = is_taking;

  always @(posedge clk) begin
    is_taking <= awvalid && wvalid && !(is_taking || is_checking || is_writing || bvalid);
    is_checking <= is_taking;
    is_writing <= is_checking;
    if (is_taking) {address, data, is_whole_word} <= {awaddr, wdata, &wstrb};

    is_allowed <= is_whole_word && (address == STATUS || !is_busy && (
        address == N_PORTS && data >= 1 && data <= PORTS ||
        address == N_CHAINS && data >= 1 && data <= CHAINS ||
        is_of_a_chain(address) && (address[2] || is_switch_valid)));

    if (commits && address == N_PORTS) last_port <= data[PORT_BITS-1:0] - 1'b1;
    if (commits && address == N_CHAINS) last_chain <= data[CHAIN_BITS-1:0] - 1'b1;
    if (commits && address == STATUS) has_ended_early <= 1'b0;
    if (commits && address[12] && address[2]) gains[written] <= data;
    if (commits && address[12] && !address[2]) begin
      ports[written] <= data[PORT_BITS-1:0];
      resolutions[written] <= data[19:16];
    end
    if (ends_early) has_ended_early <= 1'b1;

    if (bready) bvalid <= 1'b0;
    if (is_writing) {bvalid, bresp} <= {1'b1, is_allowed ? OKAY : SLVERR};

    if (!resetn) begin
      {is_taking, is_checking, is_writing, bvalid, has_ended_early} <= 5'd0;
      last_port <= PORTS[PORT_BITS-1:0] - 1'b1;
      last_chain <= CHAINS[CHAIN_BITS-1:0] - 1'b1;
    end
  end

  wire [CHAIN_BITS-1:0] read = araddr[3+:CHAIN_BITS];
  wire [31:0] switch = {12'd0, resolutions[read], {16 - PORT_BITS{1'b0}}, ports[read]};
  assign arready = !rvalid;

  always @(posedge clk) begin
    if (rready) rvalid <= 1'b0;
    if (arvalid && arready) begin
      {rvalid, rresp} <= {1'b1, OKAY};
      case (araddr)
        ID: rdata <= "JBQA";
        CAPACITY: rdata <= {CHAINS[15:0], PORTS[15:0]};
        N_PORTS: rdata <= {{32 - PORT_BITS{1'b0}}, last_port} + 1;
        N_CHAINS: rdata <= {{32 - CHAIN_BITS{1'b0}}, last_chain} + 1;
        STATUS: rdata <= {30'd0, has_ended_early, is_busy};
        default:
        if (is_of_a_chain(araddr)) rdata <= araddr[2] ? gains[read] : switch;
        else {rdata, rresp} <= {32'd0, SLVERR};
      endcase
    end
    if (!resetn) rvalid <= 1'b0;
  end
endmodule
