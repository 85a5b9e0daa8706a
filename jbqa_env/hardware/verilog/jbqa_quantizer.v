// Gain, clipping and a mid-rise uniform quantizer for one real sample. Code c stands for c + 1/2.
//
// The code appears five clocks after its inputs. The product is formed from four parts, each of
// which fits one 18 by 18 multiplier.
module jbqa_quantizer (
    input  wire              clk,
    input  wire       [23:0] sample,  // signed, with 23 bits after the point
    input  wire       [31:0] gain,    // steps per unit of input, with 8 bits after the point
    input  wire       [ 3:0] bits,    // 1 to 8
    output reg signed [ 7:0] code
);
  reg signed [12:0] sample_high, sample_low;
  reg signed [16:0] gain_high, gain_low;
  reg signed [29:0] high_by_high, low_by_high, high_by_low, low_by_low;
  reg signed [41:0] by_high, by_low;
  /* verilator lint_off UNUSEDSIGNAL */
  reg signed [57:0] product;  // Its 31 lowest bits lie after the point.
  /* verilator lint_on UNUSEDSIGNAL */
  reg [3:0] bits_1, bits_2, bits_3;
  reg [7:0] highest;

  // A code fits if all that lies above its bits repeats the sign.
  wire [26:0] steps = product[57:31];
  wire is_negative = steps[26];
  wire overflows = |((steps ^ {27{is_negative}}) & ~{19'd0, highest});

  always @(posedge clk) begin
    sample_high <= {sample[23], sample[23:12]};
    sample_low <= {1'b0, sample[11:0]};
    gain_high <= {1'b0, gain[31:16]};
    gain_low <= {1'b0, gain[15:0]};
    bits_1 <= bits;

    high_by_high <= sample_high * gain_high;
    low_by_high <= sample_low * gain_high;
    high_by_low <= sample_high * gain_low;
    low_by_low <= sample_low * gain_low;
    bits_2 <= bits_1;

    by_high <= {high_by_high, 12'd0} + {12'd0, low_by_high};
    by_low <= {high_by_low, 12'd0} + {12'd0, low_by_low};
    bits_3 <= bits_2;

    product <= {by_high, 16'd0} + {{16{by_low[41]}}, by_low};
    highest <= 8'h7f >> (4'd8 - bits_3);

    code <= overflows ? highest ^ {8{is_negative}} : steps[7:0];
  end
endmodule
