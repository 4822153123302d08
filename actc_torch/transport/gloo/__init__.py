"""The network engine on gloo."""
