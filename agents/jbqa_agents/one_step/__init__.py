"""The policy that decides on one channel: its network, its decoding, and its export."""
