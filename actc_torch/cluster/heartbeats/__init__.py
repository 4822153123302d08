"""Heartbeats in the store, by which agents detect failures and agree on the next members."""
