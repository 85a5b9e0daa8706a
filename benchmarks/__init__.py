"""The measurements behind the figures in docs/. Run them with `python -m benchmarks NAME...`."""
