"""Runs an ONNX graph in ONNX Runtime, cut at the products that a step shifts or watches."""
