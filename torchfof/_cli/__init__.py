"""The `torchfof` command."""
