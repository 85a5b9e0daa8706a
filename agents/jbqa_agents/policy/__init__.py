"""The policy for one channel: its network, and the decoding that makes its decisions feasible."""
