"""A policy as an ONNX file, and such a file as an agent."""
