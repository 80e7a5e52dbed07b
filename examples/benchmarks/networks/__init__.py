"""Fine-tuning networks from forward passes: LayerwiseSLBA beside its peers."""
