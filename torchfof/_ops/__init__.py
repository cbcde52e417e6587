"""The native operators under torch.ops.torchfof, with their shapes and gradients."""
