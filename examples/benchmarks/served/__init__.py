"""Tuning quantized ONNX files, beside Adam on their float models."""
