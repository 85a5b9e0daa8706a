// Gain, clipping and a mid-rise uniform quantizer for one real sample. Code c stands for c + 1/2.
module jbqa_quantizer (
    input  wire signed [23:0] sample,  // 23 bits after the point
    input  wire        [31:0] gain,    // steps per unit of input, 8 bits after the point
    input  wire        [ 3:0] bits,    // 1 to 8
    output wire signed [ 7:0] code
);
  wire signed [56:0] product = sample * $signed({1'b0, gain});
  wire signed [56:0] steps = product >>> 31;
  wire signed [56:0] highest = (57'sd1 <<< (bits - 4'd1)) - 57'sd1;
  wire signed [56:0] lowest = ~highest;

  assign code = steps > highest ? highest[7:0] : steps < lowest ? lowest[7:0] : steps[7:0];
endmodule
